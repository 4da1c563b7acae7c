//! The one fast judge: a record in, a verdict out. It knows no subject, process or file.
//!
//! The rules are the spec's. What is here only finds the spec's answers sooner, and the spec checks it:
//! it confirms every violation, and judges a share of what passes.
//!
//! ```text
//!   check, faults, races ─▶ Judge: the spec's machine ─▶ ledger.rs ─┐
//!                                                                   ├─▶ index.rs, cycle.rs
//!   verify ─▶ a whole trace, with its timestamps ─▶ crate::history ─┘
//! ```
//!
//! | file | job |
//! |---|---|
//! | `judge.rs` | steps the machine, and has the spec confirm and audit it |
//! | `race.rs` | does so for racing clients |
//! | `ledger.rs` | answers the machine's questions |
//! | `traced.rs` | does so while it writes the spec's trace, to confirm and tell of a violation |
//! | `index.rs` | knows each key's value at each snapshot, and the write conflicts |
//! | `order.rs`, `graph.rs`, `cycle.rs` | find a cycle of dependencies |
//! | `table.rs`, `keys.rs`, `change.rs` | hold transactions compactly |
//! | `tally.rs` | counts the situations that a run reached |

pub(crate) mod change;
pub(crate) mod cycle;
pub(crate) mod graph;
pub(crate) mod index;
mod judge;
pub(crate) mod keys;
mod ledger;
pub(crate) mod order;
pub mod race;
pub(crate) mod table;
mod tally;
mod traced;

pub use self::judge::Judge;
pub(crate) use self::tally::Situation;
pub use self::tally::Tally;
