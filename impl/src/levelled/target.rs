//! The new database that a backup or a salvage fills.

use std::cell::{Cell, RefCell};
use std::sync::Arc;

use cobbledb_spec::{Timestamp, Window};

use super::{
    files::{FileId, MANIFEST, MANIFEST_TMP},
    levels::{Edit, LAST},
    manifest::Manifest,
    output::Output,
    space::Space,
};
use crate::{
    Error, Options, Result,
    env::{Claim, Handle, Location, Native, Runtime},
    store::{
        Checkpoint, Cursor, Snapshots, Walk,
        checkpoint::{Cache, Description, Folding, Surroundings},
        walk::Assignments,
    },
};

/// The MANIFEST comes last, so a target that was cut short does not open. One that is dropped
/// unfinished removes what it has written.
pub(super) struct Target<'a, R: Runtime> {
    dir: Location,
    options: &'a Options,
    cache: Arc<Cache>,
    edit: Edit<R>,
    last_file: Cell<u64>,
    /// Its files, the MANIFEST first, so that what is left at any moment does not open.
    unfinished: RefCell<Vec<String>>,
    _claim: Claim,
}

impl<'a, R: Runtime> Target<'a, R> {
    /// Claims `dir`, which must be new or empty. Files that it numbers itself come after `last_file`.
    pub(super) fn create(dir: &Location, options: &'a Options, last_file: u64) -> Result<Self> {
        dir.create_dir()?;
        let (dir, _claim) = dir.claim::<Native>(false)?;
        if let Some(name) = dir.list()?.first() {
            return Err(Error::Occupied { path: dir.path().join(name) });
        }
        dir.sync_ancestors()?;
        Ok(Self {
            dir,
            options,
            cache: Arc::new(Cache::new(0, 1)),
            edit: Edit::default(),
            last_file: Cell::new(last_file),
            unfinished: RefCell::new(vec![MANIFEST.into(), MANIFEST_TMP.into()]),
            _claim,
        })
    }

    pub(super) fn create_file(&self, file: FileId) -> Result<Handle> {
        self.unfinished.borrow_mut().push(file.name());
        file.within(&self.dir).create()
    }

    /// Takes in a file that has been written and synced.
    pub(super) fn add(&mut self, level: usize, file: Location, what: Description) -> Checkpoint {
        let checkpoint = Checkpoint::named(file, what, self.cache.clone());
        self.edit.added.push((level, checkpoint.clone()));
        checkpoint
    }

    /// Folds `keys`, whose versions are below `high` and the newest that there are, into `level`.
    pub(super) fn write(
        &mut self,
        keys: Box<dyn Cursor + '_>,
        high: Timestamp,
        level: usize,
    ) -> Result<Vec<Checkpoint>> {
        let new_file_number = || {
            self.last_file.update(|number| number + 1);
            self.unfinished.borrow_mut().push(FileId::Checkpoint(self.last_file.get()).name());
            self.last_file.get()
        };
        let output = Output {
            dir: &self.dir,
            options: self.options,
            cache: &self.cache,
            space: Space::of(&self.dir, 0),
            new_file_number: &new_file_number,
            is_stopping: &|| false,
        };
        let (kept, around) = (Snapshots::new([], high, high), Newest { is_bottom: level == LAST });
        let written = output.write(Folding::new(keys, Window::ALL, &kept, &around), level)?;
        self.edit.added.extend(written.iter().cloned());
        Ok(written.into_iter().map(|(_, checkpoint)| checkpoint).collect())
    }

    /// Makes it a database whose timestamps go on from `high`.
    pub(super) fn finish(mut self, high: Timestamp) -> Result<()> {
        self.dir.sync_dir()?;
        let mut manifest = Manifest::new(&self.dir, 0);
        manifest.start_at(high);
        manifest.commit(&self.edit)?;
        self.unfinished.get_mut().clear();
        Ok(())
    }
}

impl<R: Runtime> Drop for Target<'_, R> {
    fn drop(&mut self) {
        self.unfinished.get_mut().iter().for_each(|name| self.dir.join(name).discard());
    }
}

/// The surroundings of the newest ministore.
struct Newest {
    is_bottom: bool,
}

impl Surroundings for Newest {
    fn newer_assignments(&self, _: &[u8], walk: Walk) -> Result<Assignments> {
        Ok(walk.into_assignments())
    }

    fn older_may_hold(&self, _: &[u8]) -> bool {
        !self.is_bottom
    }
}
