//! The words of the harness: hello, steps, replies, the files made of them, and what can go wrong.

mod campaign;
mod cause;
mod disk_kind;
mod error;
mod fit;
mod grammar;
mod hello;
pub(crate) mod json;
mod meaning;
mod names;
mod parts;
mod scenario;
pub(crate) mod show;
mod step;
pub(crate) mod unknown;

pub use cobbledb_spec::machine::{Reads, Way};

pub use self::campaign::Campaign;
pub(crate) use self::campaign::Plan;
pub(crate) use self::cause::{Cause, Exit, Kind, Raced, Stage};
pub use self::disk_kind::DiskKind;
pub use self::error::{Error, SubjectError, SubjectResult};
pub(crate) use self::grammar::Grammar;
pub use self::hello::{Feature, Hello, Transactions};
pub(crate) use self::meaning::Meaning;
pub(crate) use self::names::named_enum;
pub use self::scenario::Scenario;
pub use self::step::{Begin, Reply, Step, Update};

/// The version that `hello` announces.
pub(crate) const VERSION: u64 = 1;
