//! A consistent copy of an open store. It only reads the store, so it works on a full disk.

use cobbledb_spec::Timestamp;

use super::{
    Levelled,
    audit::verify_checkpoints,
    compaction::in_order,
    files::FileId,
    levels::{Levels, Live},
    manifest::NamedLog,
    replay::replay_logs,
    target::Target,
};
use crate::{
    Result,
    env::{Location, Runtime},
    store::{Checkpoint, Snapshots, Store},
};

impl<R: Runtime> Levelled<R> {
    /// Makes `dir`, which must be new or empty, a database that holds a prefix of the commits, with
    /// every one below `kept.newest()`. Commits may go on meanwhile.
    pub fn backup(&self, dir: impl Into<Location>, kept: &Snapshots) -> Result<()> {
        self.shared.dir.check_open()?;
        let levels = self.shared.levels();
        let last_file = levels.checkpoints().map(Checkpoint::id).max().unwrap_or(0);
        let mut target = Target::<R>::create(&dir.into(), &self.shared.options, last_file)?;

        let high = self.copy_logs(&levels, &mut target)?;
        for (level, original) in levels.placed() {
            let file = target.create_file(FileId::Checkpoint(original.id()))?;
            original.file()?.copy_to(&file, 0..original.size())?;
            let copy = target.add(level, file.location, original.description().clone());
            // A backup that cannot be read is worse than none, since it is trusted.
            let verify =
                |checkpoint: &Checkpoint| verify_checkpoints(std::slice::from_ref(checkpoint));
            verify(&copy).or_else(|error| verify(&original).and(Err(error)))?;
        }
        target.finish(levels.checkpoints().map(Store::high).fold(high.max(kept.newest()), Ord::max))
    }

    /// The active memtable changes under a reader that holds no snapshot, but its log only grows. So
    /// the logs are replayed as after a crash. Gives a timestamp above their commits.
    fn copy_logs(&self, levels: &Levels<R>, target: &mut Target<'_, R>) -> Result<Timestamp> {
        let describe = |Live { log, low, pair }: &Live<R>| NamedLog {
            number: *log,
            id: pair.wal.id(),
            low: *low,
            length: Some(pair.wal.length()),
        };
        let logs = levels.live.iter().map(|live| (describe(live), live.pair.wal.file()));
        let replayed =
            replay_logs::<R>(&Vec::from_iter(logs), Timestamp::MIN, &self.shared.options)?;
        let high = replayed.last().map_or(Timestamp::MIN, |log| log.window.high);
        let written = target.write(in_order(replayed.iter().map(|log| &log.memtable)), high, 0)?;
        verify_checkpoints(&written).map(|()| high)
    }
}
