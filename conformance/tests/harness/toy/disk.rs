//! What the toy keeps across a restart, and its recovery.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use cobbledb_conformance::{Key, SubjectError, SubjectResult, Value};
use cobbledb_spec::Effect;

use super::Bug::{self, *};
use super::tree::{Table, Tree};

#[derive(Clone)]
pub(super) enum Record {
    Commit(u64, Vec<(Key, Effect)>),
    /// Each open starts a new log.
    NewLog,
    /// What a kill leaves of a record that was never acknowledged.
    Torn,
}

#[derive(Clone, Default)]
pub(super) struct Disk {
    dir: PathBuf,
    levels: [Vec<Table>; 3],
    pub(super) log: Vec<Record>,
    /// The highest timestamp in the tables.
    pub(super) flushed: u64,
    pub(super) kills: usize,
}

thread_local! {
    /// A thread runs one case at a time.
    static PARKED: RefCell<Disk> = RefCell::default();
}

impl Disk {
    pub(super) fn take(dir: &Path) -> Self {
        let parked = PARKED.take();
        if parked.dir == dir { parked } else { Self { dir: dir.into(), ..Self::default() } }
    }

    pub(super) fn park(self, levels: [Vec<Table>; 3]) {
        PARKED.set(Self { levels, ..self });
    }

    /// The tree, and the highest timestamp in it.
    pub(super) fn recover(&mut self, bug: Option<Bug>) -> SubjectResult<(Tree, u64)> {
        let mut tree = Tree { bug, levels: std::mem::take(&mut self.levels), ..Tree::default() };
        let mut high = if bug == Some(TimestampsRestartTooLow) { 0 } else { self.flushed };
        for record in &self.log {
            match (record, bug) {
                (Record::Commit(ct, updates), _) => {
                    let width = if bug == Some(WideBatchIsHalfDurable) { 32 } else { usize::MAX };
                    for (key, effect) in updates.iter().take(width) {
                        let version = decoded(bug, key, effect).map(|effect| (*ct, effect));
                        tree.memtable.entry(key.clone()).or_default().splice(..0, version);
                    }
                    high = high.max(*ct);
                }
                (Record::NewLog, Some(OnlyNewestLogReplayed)) => tree.memtable.clear(),
                (Record::Torn, Some(DamageTakenForEndOfLog)) => break,
                (Record::Torn, Some(TornTailBlocksOpening)) => {
                    return Err(SubjectError::failed("bad checksum"));
                }
                (Record::NewLog | Record::Torn, _) => {}
            }
        }
        self.log.push(Record::NewLog);
        Ok((tree, high))
    }
}

/// What is read back of an effect that was logged.
fn decoded(bug: Option<Bug>, key: &[u8], effect: &Effect) -> Option<Effect> {
    const HEADER_BYTES: usize = 7;
    let Effect::Assign(Some(Value::Bytes(bytes))) = effect else { return Some(effect.clone()) };
    let fills_block = (HEADER_BYTES + key.len() + bytes.len()).is_multiple_of(512);
    Some(match bug {
        Some(LengthFieldOverflows) => Effect::assign(&bytes[..usize::from(bytes.len() as u16)]),
        Some(EmptyValueReplayedAsDelete) if bytes.is_empty() => Effect::DELETE,
        Some(RecordFillingBlockIsLost) if fills_block => return None,
        _ => effect.clone(),
    })
}
