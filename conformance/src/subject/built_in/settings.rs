//! The settings that a built-in store picks from a case's seed.

use cobbledb::internal::Shape;
use cobbledb::{Durability, Options};
use fastrand::Rng;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) seed: u64,
    pub(crate) durability: Durability,
    pub(crate) retention: u64,
    /// For the levelled store. They agree with the fields above.
    pub(crate) options: Options,
}

impl Settings {
    /// For a run that does the same every time.
    pub(crate) fn simulated(seed: u64, small: bool) -> Self {
        let settings = Self::pick(seed, small, 64);
        let mut options = settings.options.background_threads(false);
        if !small {
            // No case would fill a memtable of the default size.
            let memtable_bytes = one_of(&mut Rng::with_seed(seed), &[64 << 10, 512 << 10, 4 << 20]);
            options = options.memtable_bytes(memtable_bytes);
        }
        Self { options, ..settings }
    }

    /// For the real disk, where each file costs a sync and a bulk load must not make thousands.
    pub(crate) fn native(seed: u64, small: bool, durability: Durability) -> Self {
        let settings = Self::pick(seed, small, 4096);
        Self { durability, options: settings.options.durability(durability), ..settings }
    }

    /// The same with buffered commits. Most seeds also get what folding needs to have any effect:
    /// no retention, and memtables with room for several versions of a key.
    pub(crate) fn buffered_and_folding(self) -> Self {
        let durability = Durability::Buffered;
        let options = self.options.durability(durability);
        if self.seed.is_multiple_of(4) {
            return Self { durability, options, ..self };
        }
        let options = options.retention(0).memtable_bytes(1024 << (self.seed % 2));
        Self { durability, retention: 0, options, ..self }
    }

    /// Whether the program calls `sync` after this many buffered commits. No step does, so the seed
    /// says how often: unsynced commits must pile up in some cases, and lie beside synced ones in others.
    pub(crate) fn syncs_after(&self, commits: u64) -> bool {
        let mut rng = Rng::with_seed(self.seed ^ 0x5c);
        let percent = one_of(&mut rng, &[0, 0, 5, 15, 40, 100]);
        Rng::with_seed(rng.u64(..) ^ commits).u8(..100) < percent
    }

    fn pick(seed: u64, small: bool, least_file_bytes: u64) -> Self {
        let mut rng = Rng::with_seed(seed ^ 0x5e77);
        let durability = if rng.u8(..3) == 0 { Durability::Buffered } else { Durability::Sync };
        let retention = one_of(&mut rng, &[0, 0, 0, 2, 10, 1000]);
        let mut options = Options::new()
            .durability(durability)
            .retention(retention)
            .compression(rng.bool())
            .background_threads(rng.u8(..4) > 0);
        if small {
            let memtable_bytes = one_of(&mut rng, &[256, 512, 1024, 2048]);
            let l0_trigger = rng.usize(1..=5);
            options = options
                .memtable_bytes(memtable_bytes)
                .cache_bytes(one_of(&mut rng, &[0, 4 << 10, 1 << 20, 1 << 20]))
                .max_open_files(one_of(&mut rng, &[1, 4, 200]))
                .with_shape(Shape {
                    live_pairs: rng.usize(2..=3),
                    log_bytes: memtable_bytes as u64 * one_of(&mut rng, &[1, 2, 16]),
                    l0_trigger,
                    l0_limit: l0_trigger + rng.usize(..4),
                    base_bytes: one_of(&mut rng, &[64, 256, 1024]),
                    fanout: rng.u64(2..=4),
                    checkpoint_bytes: least_file_bytes * one_of(&mut rng, &[1, 4, 16, 64]),
                    block_bytes: one_of(&mut rng, &[16, 64, 256, 1024]),
                    manifest_bytes: one_of(&mut rng, &[256, 4 << 10, 64 << 10]),
                });
        }
        Self { seed, durability, retention, options }
    }
}

fn one_of<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}
