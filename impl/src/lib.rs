//! An embedded, transactional key-value database with blind increments.
//!
//! ```
//! use cobbledb::Db;
//!
//! # let dir = tempfile::tempdir()?;
//! let db = Db::open(dir.path())?;
//! db.transact(|txn| {
//!     txn.put("page/home", "Welcome")?;
//!     txn.incr("pages", 1)
//! })?;
//! db.incr("visits/home", 1)?; // never conflicts
//!
//! assert_eq!(db.get_counter("visits/home")?, Some(1));
//! for entry in db.snapshot()?.prefix("page/") {
//!     let (key, value) = entry?;
//!     println!("{} = {value:?}", key.escape_ascii());
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Most programs need only [`Db`]. The modules are the parts that it is composed from, after Ma,
//! Pandey, Bieniusa and Shapiro, *CobbleDB: Modelling Levelled Storage by Composition* (PaPoC '26):
//! transactions in [`txn`], over the [`levelled`] store, built from the small stores in [`store`],
//! which reach the disk through [`env`](mod@env).

mod bounds;
mod db;
pub mod env;
mod error;
mod format;
pub mod levelled;
mod limits;
mod mirror;
mod options;
pub mod store;
mod transaction;
pub mod txn;

pub use bounds::Bounds;
pub use cobbledb_spec::{Isolation, Timestamp, Value};
pub use db::Db;
pub use error::{Error, Result};
pub use levelled::{Salvaged, Stats};
pub use limits::{MAX_KEY_BYTES, MAX_TRANSACTION_BYTES, MAX_VALUE_BYTES};
pub use options::Options;
pub use store::{Durability, checkpoint::Damage, shared_bytes::SharedBytes, value::ValueRef};
pub use transaction::{Snapshot, Transaction};
pub use txn::{cursor::Cursor, scan::Scan};

/// For CobbleDB's own checkers. Like every hidden item, it is no part of the public interface, and
/// may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        env::{Native, Runtime},
        mirror::mirror_was_reached,
        options::Shape,
        txn::{pins::Pin, timestamps::TimestampGenerator},
    };
}

#[cfg(doctest)]
#[doc = include_str!("../../docs/database.md")]
struct Manual;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;
