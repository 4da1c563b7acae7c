//! A harness that checks any transactional key-value store against an executable specification.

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
