//! A directory of logs, checkpoints and a MANIFEST, of which a power loss spares only what is synced.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use cobbledb_spec::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum FileId {
    Checkpoint(u8),
    Log(u8),
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Checkpoint(number) => write!(f, "checkpoint {number}"),
            Self::Log(number) => write!(f, "log {number}"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Write {
    /// A log's header, which holds no commit, or the whole of a checkpoint.
    Base(Vec<Timestamp>),
    Commit(Timestamp),
    /// Says that nothing is missing from the end of a log.
    Seal,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct File {
    pub(super) writes: Vec<Write>,
    /// How many of the writes are durable.
    pub(super) synced: usize,
    pub(super) is_name_synced: bool,
}

impl File {
    pub(super) fn commits(&self) -> impl Iterator<Item = Timestamp> {
        self.writes.iter().flat_map(Write::commits).copied()
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.writes.last() == Some(&Write::Seal)
    }

    pub(super) fn sync(&mut self) {
        self.synced = self.writes.len();
    }
}

impl Write {
    fn commits(&self) -> &[Timestamp] {
        match self {
            Self::Base(commits) => commits,
            Self::Commit(ct) => std::slice::from_ref(ct),
            Self::Seal => &[],
        }
    }
}

/// What the MANIFEST says after one of its transactions.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Manifest {
    pub(super) named: BTreeSet<FileId>,
    /// Above every commit in a checkpoint.
    pub(super) high: Timestamp,
    /// The newest commit that a checkpoint's fold relies on, unless that is in a checkpoint too.
    pub(super) relied: Option<Timestamp>,
    /// The commit timestamps of its own transactions so far.
    pub(super) cts: Vec<Timestamp>,
}

/// One thing that a power loss can take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Loss {
    Name(FileId),
    LastWrite(FileId),
    LastManifestCommit,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Disk {
    pub(super) files: BTreeMap<FileId, File>,
    /// The durable MANIFEST, then what each unsynced transaction makes of it. Appending to the file
    /// and replacing it by a rename both come to this.
    pub(super) manifests: Vec<Manifest>,
}

impl Disk {
    pub(super) fn manifest(&self) -> &Manifest {
        self.manifests.last().expect("the first is never lost")
    }

    pub(super) fn file(&mut self, id: FileId) -> &mut File {
        self.files.get_mut(&id).expect("only files that exist are written")
    }

    pub(super) fn next_number(&self) -> u8 {
        let number = |&(FileId::Checkpoint(number) | FileId::Log(number)): &FileId| number;
        self.files.keys().map(number).max().unwrap_or(0) + 1
    }

    /// The logs that the MANIFEST names, oldest first.
    pub(super) fn logs(&self) -> impl Iterator<Item = FileId> {
        self.manifest().named.iter().copied().filter(|id| matches!(id, FileId::Log(_)))
    }

    /// The commits that a recovery replays. What follows a torn log is not part of the prefix.
    pub(super) fn replay(&self) -> Vec<Timestamp> {
        let mut commits = Vec::new();
        for log in self.logs().map_while(|id| self.files.get(&id)) {
            commits.extend(log.commits());
            if !log.is_sealed() {
                break;
            }
        }
        commits
    }

    /// Every commit that a recovery would find now, once for each place that it is found in.
    pub(super) fn survivors(&self) -> Vec<Timestamp> {
        let named = self.manifest().named.iter().filter(|id| matches!(id, FileId::Checkpoint(_)));
        let checkpoints = named.filter_map(|id| self.files.get(id));
        checkpoints.flat_map(File::commits).chain(self.replay()).collect()
    }

    /// Above every commit that is left after the worst power loss that spares this `manifest`.
    pub(super) fn durable(&self, manifest: &Manifest) -> Timestamp {
        let mut worst = Self { files: self.files.clone(), manifests: vec![manifest.clone()] };
        worst.files.retain(|_, file| file.is_name_synced);
        worst.files.values_mut().for_each(|file| file.writes.truncate(file.synced));
        worst.survivors().iter().max().map_or(Timestamp::MIN, |ct| ct.next())
    }

    /// The files whose names and bases are durable.
    pub(super) fn synced(&self) -> BTreeSet<FileId> {
        let synced = self.files.iter().filter(|(_, file)| file.is_name_synced && file.synced > 0);
        synced.map(|(id, _)| *id).collect()
    }

    pub(super) fn losses(&self) -> impl Iterator<Item = Loss> {
        let of_files = self.files.iter().flat_map(|(&id, file)| {
            let name = (!file.is_name_synced).then_some(Loss::Name(id));
            name.into_iter().chain((file.synced < file.writes.len()).then_some(Loss::LastWrite(id)))
        });
        of_files.chain((self.manifests.len() > 1).then_some(Loss::LastManifestCommit))
    }

    pub(super) fn lose(&mut self, loss: Loss) {
        match loss {
            Loss::Name(id) => drop(self.files.remove(&id)),
            Loss::LastWrite(id) => drop(self.file(id).writes.pop()),
            Loss::LastManifestCommit => drop(self.manifests.pop()),
        }
    }

    pub(super) fn sync_directory(&mut self) {
        self.files.values_mut().for_each(|file| file.is_name_synced = true);
    }

    pub(super) fn sync_manifest(&mut self) {
        self.manifests.drain(..self.manifests.len() - 1);
    }

    /// Whatever a power loss has spared is on the disk for good.
    pub(super) fn settle(&mut self) {
        self.files.values_mut().for_each(File::sync);
        self.sync_directory();
        self.sync_manifest();
    }
}
