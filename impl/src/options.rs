//! The settings of a database.

use cobbledb_spec::Isolation;

use crate::store::Durability;

/// How to open a database. Nothing here is stored, so each open may choose afresh.
///
/// ```
/// use cobbledb::{Db, Durability, Options};
///
/// # let dir = tempfile::tempdir()?;
/// let options = Options::new().durability(Durability::Buffered).cache_bytes(256 << 20);
/// let db = Db::open_with(dir.path(), options)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) create: bool,
    pub(crate) read_only: bool,
    pub(crate) durability: Durability,
    pub(crate) isolation: Isolation,
    pub(crate) retention: u64,
    pub(crate) memtable_bytes: usize,
    pub(crate) cache_bytes: usize,
    pub(crate) max_open_files: usize,
    pub(crate) compression: bool,
    pub(crate) background_threads: bool,
    shape: Option<Shape>,
}

/// The proportions of a levelled store. They follow from the memtable's size, but our own tests set
/// them so that a few commits fill every level.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    /// How many pairs the live level holds, the one that takes commits included.
    pub live_pairs: usize,
    /// The length at which a log is sealed, even if its memtable has room.
    pub log_bytes: u64,
    /// How many checkpoints in L0 start a compaction.
    pub l0_trigger: usize,
    /// How many make commits wait for it. At least `l0_trigger`.
    pub l0_limit: usize,
    /// The least capacity for which a level above the last is worth using.
    pub base_bytes: u64,
    /// How much larger each level is than the one above.
    pub fanout: u64,
    /// The size at which a compaction starts its next file.
    pub checkpoint_bytes: u64,
    /// The size at which a block is cut.
    pub block_bytes: usize,
    /// How much the MANIFEST may grow before it is rewritten.
    pub manifest_bytes: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            create: true,
            read_only: false,
            durability: Durability::default(),
            isolation: Isolation::default(),
            retention: 0,
            memtable_bytes: 64 << 20,
            cache_bytes: 64 << 20,
            max_open_files: 200,
            compression: true,
            background_threads: true,
            shape: None,
        }
    }
}

impl Options {
    /// The defaults, which each method names.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to create the database if there is none. Default: yes.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Whether to write nothing at all, not even to recover. Commits then fail with
    /// [`ReadOnly`](crate::Error::ReadOnly). Such readers can share a directory with each other,
    /// but not with a writer. Default: no.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// What a commit has survived when it returns. Default: [`Durability::Sync`].
    pub fn durability(self, durability: Durability) -> Self {
        Self { durability, ..self }
    }

    /// The level of a transaction that names none. Default: [`Isolation::Snapshot`].
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation, ..self }
    }

    /// For how many commits a snapshot can still be begun after nothing uses it. Every version
    /// within that stretch is kept. Default: 0.
    pub fn retention(self, commits: u64) -> Self {
        Self { retention: commits, ..self }
    }

    /// The memory of one memtable. There are at most two. Default: 64 MiB.
    pub fn memtable_bytes(self, bytes: usize) -> Self {
        Self { memtable_bytes: bytes, ..self }
    }

    /// The memory for caching blocks of checkpoints. Default: 64 MiB.
    pub fn cache_bytes(self, bytes: usize) -> Self {
        Self { cache_bytes: bytes, ..self }
    }

    /// How many checkpoint files stay open between reads. Default: 200.
    pub fn max_open_files(self, files: usize) -> Self {
        Self { max_open_files: files, ..self }
    }

    /// Whether new checkpoints are compressed, with LZ4. Default: yes.
    pub fn compression(self, compression: bool) -> Self {
        Self { compression, ..self }
    }

    /// Whether two threads flush and compact in the background. Without them, the commit that needs
    /// the room does that work, and a single-threaded program behaves the same on every run.
    /// Default: yes.
    pub fn background_threads(self, background_threads: bool) -> Self {
        Self { background_threads, ..self }
    }

    #[doc(hidden)]
    pub fn with_shape(self, shape: Shape) -> Self {
        Self { shape: Some(shape), ..self }
    }

    #[doc(hidden)]
    pub fn shape(&self) -> Shape {
        let memtable = (self.memtable_bytes as u64).min(1 << 40);
        self.shape.unwrap_or(Shape {
            live_pairs: 2,
            log_bytes: 4 * memtable,
            l0_trigger: 6,
            l0_limit: 18,
            base_bytes: memtable,
            fanout: 8,
            checkpoint_bytes: (memtable / 2).max(64 << 10),
            block_bytes: 4 << 10,
            manifest_bytes: 1 << 20,
        })
    }
}
