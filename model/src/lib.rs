//! [Stateright](https://www.stateright.rs) models of CobbleDB's protocols.
//!
//! Five models describe the engine as it is built. Each is small enough for every interleaving to
//! be visited, and its properties are the propositions of `cobbledb-spec`. The other models are
//! variants of those five that put one fault back, and they must yield a counterexample.
//!
//! ```
//! use cobbledb_model::Model;
//!
//! let report = Model::named("timestamps-race").expect("a known name").check();
//! assert!(report.passed(), "the fault was not found");
//! println!("{report}");
//! ```

mod catalog;
mod clients;
mod compaction;
mod composition;
mod explorer;
mod page;
mod picture;
mod protocol;
mod recovery;
mod report;
#[cfg(test)]
mod testing;
mod timestamps;
mod transactions;
mod versions;

pub use catalog::Model;
pub use explorer::Explorer;
pub use report::Report;
