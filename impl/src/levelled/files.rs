//! The names of the files in a database's directory.

use std::ffi::OsStr;

use crate::env::Location;

pub(super) const MANIFEST: &str = "MANIFEST";
/// What a crash leaves of a MANIFEST that was being rewritten.
pub(super) const MANIFEST_TMP: &str = "MANIFEST.tmp";

/// A numbered file. Logs and checkpoints share one sequence, and no number is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum FileId {
    Log(u64),
    Checkpoint(u64),
}

impl FileId {
    pub(super) fn number(self) -> u64 {
        let (Self::Log(number) | Self::Checkpoint(number)) = self;
        number
    }

    pub(super) fn name(self) -> String {
        match self {
            Self::Log(number) => format!("{number:08}.wal"),
            Self::Checkpoint(number) => format!("{number:08}.ckpt"),
        }
    }

    pub(super) fn parse(name: &OsStr) -> Option<Self> {
        let number = name.to_str()?.split_once('.')?.0.parse().ok().filter(|&n| n < 1 << 62)?;
        [Self::Log(number), Self::Checkpoint(number)].into_iter().find(|id| *id.name() == *name)
    }

    pub(super) fn within(self, dir: &Location) -> Location {
        dir.join(self.name())
    }
}
