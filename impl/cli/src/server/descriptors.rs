//! Sharing the process's file descriptors, so that connections never take the database's.

use std::fs;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const MAX_REFUSALS: usize = 64;

/// What the database needs beyond its share: logs, the MANIFEST, files being written, a backup.
const DATABASE_EXTRA: usize = 32;

/// How many connections may be open at one time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Allowance {
    pub(super) served: usize,
    /// Those over the limit, which are being told so. More wait to be accepted.
    pub(super) refused: usize,
}

impl Allowance {
    /// Room for `wanted` connections, or as many as there can be. It raises the process's limit if
    /// it must and may, so it comes before the database is opened.
    pub(super) fn claim(wanted: usize) -> Self {
        let in_use = fs::read_dir("/dev/fd").map_or(16, Iterator::count);
        let needed = wanted.saturating_add(MAX_REFUSALS + DATABASE_EXTRA + in_use);
        let needed = (needed as u64).saturating_mul(2);
        let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
        if current.is_some_and(|current| current < needed) {
            let current = Some(needed.min(maximum.unwrap_or(u64::MAX)));
            let _ = setrlimit(Resource::Nofile, Rlimit { current, maximum });
        }
        let limit = getrlimit(Resource::Nofile).current.and_then(|limit| limit.try_into().ok());
        Self::within(limit.unwrap_or(usize::MAX), in_use, wanted)
    }

    /// The database keeps up to a quarter of the limit open, and readers hold a few files more.
    fn within(limit: usize, in_use: usize, wanted: usize) -> Self {
        let spare = (limit - limit / 3).saturating_sub(DATABASE_EXTRA + in_use);
        let refused = (spare / 8).clamp(1, MAX_REFUSALS);
        Self { served: spare.saturating_sub(refused).clamp(1, wanted), refused }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_database_always_keeps_its_share() {
        for (limit, in_use) in [(64, 10), (256, 10), (256, 100), (1024, 10), (1 << 20, 10)] {
            let Allowance { served, refused } = Allowance::within(limit, in_use, usize::MAX);
            assert!(in_use + served + refused + limit / 4 + 12 < limit, "{limit}");
        }
    }

    #[test]
    fn the_usual_limit_has_room_for_the_default() {
        assert_eq!(Allowance::within(1024, 12, 512), Allowance { served: 512, refused: 64 });
    }
}
