//! A harness that checks any transactional key-value store against an executable specification.
//!
//! A [`Check`] generates cases of interleaved transactions, runs each on a subject, and holds every
//! reply to the oracle of `cobbledb-spec`. What fails is shrunk to a few steps.
//!
//! | the subject is | check it with |
//! |---|---|
//! | Rust code that implements [`Subject`] | [`Check::new`], or [`serve`] and the `cobblespec` program |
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

mod built_in;
mod check;
mod driver;
mod error;
mod failure;
mod faults;
mod generate;
mod hello;
pub mod history;
mod judge;
mod report;
mod run;
mod scenario;
mod show;
mod shrink;
pub mod sim;
mod step;
mod subject;
mod tally;
mod trace;
mod wire;

pub use built_in::BuiltIn;
pub use check::{Check, Progress, Summary, Verdict};
pub use cobbledb_spec::{Isolation, Key, KeyRange, MergeRule, Proposition, Value};
pub use error::Error;
pub use failure::Failure;
pub use faults::Campaign;
pub use hello::{Feature, Hello};
pub use scenario::Scenario;
pub use step::{Begin, Reply, Step};
pub use subject::{Subject, SubjectError, SubjectResult};
pub use tally::Tally;
pub use wire::serve;

#[cfg(doctest)]
#[doc = include_str!("../../docs/checking.md")]
struct Manual;
