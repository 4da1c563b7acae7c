//! A harness that checks any transactional key-value store against an executable specification.
#![allow(dead_code)]

mod hello;
pub mod history;
mod show;
pub mod sim;
mod step;
mod subject;
mod wire;

pub use cobbledb_spec::{Isolation, Key, KeyRange, MergeRule, Proposition, Value};
pub use hello::{Feature, Hello};
pub use step::{Begin, Reply, Step};
pub use subject::{Subject, SubjectError, SubjectResult};
pub use wire::serve;
