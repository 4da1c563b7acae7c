//! The benchmark driver. CobbleDB and every peer run under this same code.
//!
//! ```text
//!   Job ─▶ phases ─▶ Client ─ draws ─▶ Plan ─ runs on ─▶ Engine
//!                      └─ counts and times what committed ─▶ Report
//! ```
//!
//! An engine implements [`Engine`] and [`Transaction`], and knows nothing of workloads.

mod client;
mod data;
mod distribution;
mod engine;
mod job;
mod ledger;
mod plan;
mod report;
mod settings;
mod source;
pub mod usage;
mod workload;

pub use client::Client;
pub use engine::{Engine, Outcome, Transaction, counter_from, on_threads};
pub use job::{Job, Limit, Phase};
pub use plan::Plan;
pub use report::{Latency, Measurement, Report};
pub use settings::{Durability, EngineName, Isolation, Settings};
pub use workload::Workload;

/// The name of a choice on the command line.
pub fn name_of(choice: &impl clap::ValueEnum) -> String {
    choice.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
