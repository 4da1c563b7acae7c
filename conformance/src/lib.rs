//! A harness that checks any transactional key-value store against an executable specification.
//!
//! A [`Check`] generates cases of interleaved transactions, runs each on a subject, and holds every
//! reply to the oracle of `cobbledb-spec`. What fails is shrunk to a few steps.
//!
//! | the subject is | check it with |
//! |---|---|
//! | Rust code that implements [`Engine`] | [`Check::engine`], or [`serve_engine`] and the `cobblespec` program |
//! | Rust code that implements the plainer [`Subject`] | [`Check::new`] or [`serve`] |
//! | a program that speaks the wire protocol | [`Check::command`] |
//! | an implementation of CobbleDB's `Store` | [`Check::store`] |
//! | one of CobbleDB's own stores | [`BuiltIn::check`] |
//!
//! ```
//! use cobbledb_conformance::{BuiltIn, Isolation, Proposition};
//!
//! let map = BuiltIn::Map.check(Isolation::Snapshot).cases(20);
//! map.run()?.assert_conforms();
//!
//! // Snapshot isolation allows write skew.
//! let summary = map.isolation(Isolation::Serializable).run()?;
//! assert_eq!(summary.failures[0].proposition(), Some(Proposition::Serializable));
//! println!("{}", summary.failures[0]);
//! # Ok::<(), cobbledb_conformance::Error>(())
//! ```

mod check;
mod disk;
mod generate;
pub mod history;
mod intercept;
mod oracle;
mod protocol;
mod report;
mod run;
pub mod sim;
mod subject;

pub use check::{Check, Progress, Summary, Verdict};
pub use cobbledb_spec::{Isolation, Key, KeyRange, MergeRule, Proposition, Value};
pub use oracle::Tally;
#[doc(hidden)]
pub use oracle::{Judge, race};
pub use protocol::{
    Begin, Campaign, DiskKind, Error, Feature, Hello, Reads, Reply, Scenario, Step, SubjectError,
    SubjectResult, Transactions, Update, Way,
};
pub use report::Failure;
pub use subject::built_in::BuiltIn;
pub use subject::{Engine, EngineCursor, EngineTxn, Subject, serve, serve_engine, serve_shared};

#[cfg(doctest)]
#[doc = include_str!("../../docs/checking.md")]
struct Manual;
