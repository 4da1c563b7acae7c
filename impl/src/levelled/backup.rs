//! A consistent copy of an open store.

use cobbledb_spec::Timestamp;

use super::{
    Levelled,
    files::{FileId, MANIFEST, MANIFEST_TMP},
    levels::{Edit, Levels},
    manifest::Manifest,
};
use crate::{
    Error, Result,
    env::{Handle, Location, Runtime},
    store::{Checkpoint, Snapshots},
};

const COPY_BYTES: u64 = 1 << 20;

impl<R: Runtime> Levelled<R> {
    /// Makes `dir`, which must be new or empty, a database that holds a prefix of the commits, with
    /// every one below `kept.newest()`. Commits may go on meanwhile.
    pub fn backup(&self, dir: impl Into<Location>, kept: &Snapshots) -> Result<()> {
        let dir = dir.into();
        let levels = match self.shared.flush_live(kept) {
            Err(Error::ReadOnly) if self.shared.levels().live.is_empty() => self.shared.levels(),
            flushed => flushed.map(|()| self.shared.levels())?,
        };
        dir.create_dir()?;
        let _lock = dir.lock(false)?;
        if let Some(name) = dir.list()?.first() {
            return Err(Error::Occupied { path: dir.path().join(name) });
        }
        self.copy_to(&dir, &levels, kept).inspect_err(|_| {
            // The MANIFEST goes first, so that what is left at any moment does not open.
            let checkpoints = levels.checkpoints().map(|c| FileId::Checkpoint(c.id()).name());
            let names = [MANIFEST, MANIFEST_TMP].map(String::from).into_iter().chain(checkpoints);
            names.for_each(|name| dir.join(name).discard());
        })
    }

    fn copy_to(&self, dir: &Location, levels: &Levels<R>, kept: &Snapshots) -> Result<()> {
        dir.sync_ancestors()?;
        let mut edit = Edit::<R>::default();
        for (level, original) in levels.placed() {
            let (id, size, summary) = (original.id(), original.size(), original.summary().clone());
            let location = FileId::Checkpoint(id).within(dir);
            copy(&*original.file()?, &location.create()?, size)?;
            let copy = Checkpoint::named(location, id, size, summary, self.shared.cache.clone());
            // A backup that cannot be read is worse than none, since it is trusted.
            copy.verify().or_else(|error| original.verify().and(Err(error)))?;
            edit.added.push((level, copy));
        }
        dir.sync_dir()?;

        // The MANIFEST comes last, so a backup that was cut short does not open.
        let mut manifest = Manifest::new(dir, 0);
        let highs = levels.checkpoints().map(|checkpoint| checkpoint.window().high);
        manifest.start_at(highs.fold(kept.newest(), Timestamp::max));
        manifest.commit(&edit)
    }
}

fn copy(from: &Handle, to: &Handle, size: u64) -> Result<()> {
    let mut buffer = Vec::new();
    for offset in (0..size).step_by(COPY_BYTES as usize) {
        buffer.resize(COPY_BYTES.min(size - offset) as usize, 0);
        from.read_at(&mut buffer, offset)?;
        to.write_at(&buffer, offset)?;
    }
    to.sync()
}
