//! The words of the harness: hello, steps, replies, the files made of them, and what can go wrong.

mod campaign;
mod cause;
mod error;
mod hello;
pub(crate) mod json;
mod names;
mod scenario;
pub(crate) mod show;
mod step;
pub(crate) mod unknown;

pub use self::campaign::Campaign;
pub(crate) use self::cause::{Cause, Exit, Kind, Stage};
pub use self::error::{Error, SubjectError, SubjectResult};
pub use self::hello::{Feature, Hello};
pub(crate) use self::names::named_enum;
pub use self::scenario::Scenario;
pub use self::step::{Begin, Reply, Step};

/// The version that `hello` announces.
pub(crate) const VERSION: u64 = 1;
