//! The executable specification of CobbleDB: what every read must return, and which commits may stand.
//!
//! It follows section 2 of Ma, Pandey, Bieniusa and Shapiro, *CobbleDB: Modelling Levelled Storage by
//! Composition* (PaPoC '26). The code is written to be read, not to be fast. In reading order:
//!
//! | file | defines |
//! |---|---|
//! | `timestamp.rs`, `key.rs` | [`Timestamp`], [`Window`], [`KeyRange`] |
//! | `effect.rs` | [`Value`], [`Effect`] and [`apply`], the paper's ⊙ |
//! | `dag.rs` | [`Dag`], the graph under traces and dependencies |
//! | `valuation.rs` | [`Version`], [`merge`] and [`valuation`] |
//! | `trace.rs` | [`Transaction`] and [`Trace`] |
//! | `isolation.rs` | [`Isolation`], the commit rules and the dependency graph |
//! | `placement.rs` | the traces that a history with wall-clock times may stand for |
//! | `propositions/` | what must always hold, as named predicates |
//! | `machine/` | what a store may answer at each step, and what may survive a crash: the harness's oracle |
//!
//! ```
//! use cobbledb_spec::{Effect, MergeRule, Timestamp, Value, Version, valuation};
//!
//! let versions = [
//!     Version::new(1, 1, Effect::assign(50)),
//!     Version::new(2, 2, Effect::Incr(10)),
//!     Version::new(2, 3, Effect::assign(0)), // did not see the increment
//! ];
//! let value = valuation(&versions, Timestamp(4), MergeRule::ObservedReset);
//! assert_eq!(value, Some(Value::Counter(10)));
//! ```

mod dag;
mod effect;
mod isolation;
mod key;
#[doc(hidden)]
pub mod machine;
#[doc(hidden)]
pub mod placement;
pub mod propositions;
mod timestamp;
mod trace;
mod valuation;

pub use dag::Dag;
pub use effect::{Effect, Value, apply};
#[doc(hidden)]
pub use isolation::Dependency;
pub use isolation::{Isolation, UnknownIsolation};
pub use key::{Key, KeyRange};
pub use propositions::Proposition;
pub use timestamp::{Timestamp, Window};
pub use trace::{Op, Outcome, Trace, Transaction};
pub use valuation::{MergeRule, Version, merge, valuation};

#[cfg(doctest)]
#[doc = include_str!("../../docs/semantics.md")]
struct Manual;
