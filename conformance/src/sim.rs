//! A simulated disk, to put under the real engine.
//!
//! It keeps apart what reads show and what is durable, and promises no more than
//! [`Fs`](cobbledb::env::Fs) does.
//! Every choice that it makes follows from its seed.
//!
//! ```
//! use cobbledb::{Db, Options};
//! use cobbledb_conformance::sim::Disk;
//!
//! let disk = Disk::new(7);
//! let options = Options::new().background_threads(false);
//! let db = Db::open_with(disk.location("/db"), options.clone())?;
//! db.incr("visits", 1)?;
//!
//! disk.lose_power();
//! let db = Db::open_with(disk.location("/db"), options)?;
//! assert_eq!(db.get_counter("visits")?, Some(1));
//! # Ok::<(), cobbledb::Error>(())
//! ```

pub use crate::disk::{Call, Counts, Disk, Fault, Op, SyncKind};
