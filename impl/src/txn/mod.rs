//! The paper's transaction protocol, over any [`Store`](crate::store::Store).
//!
//! A [`Manager`] gives each transaction a [`Coordinator`], which reads from a snapshot and buffers
//! updates in its descriptor. A commit then goes through three stages:
//!
//! ```text
//!   conflicts.rs     validate against the commits since the snapshot  ┐ under one
//!   timestamps.rs    lease a commit timestamp                         ┘ short lock
//!   queue/           a leader has the store write the waiting group, then publishes it
//! ```
//!
//! ```
//! use cobbledb::store::{Effect, Journal};
//! use cobbledb::{Isolation, Value, txn::Manager};
//!
//! let manager = Manager::new(Journal::new());
//! let (mut a, mut b) = (manager.begin(Isolation::Causal)?, manager.begin(Isolation::Causal)?);
//! a.update(b"x", Effect::Incr(1))?;
//! b.update(b"x", Effect::Incr(3))?;
//! a.commit()?;
//! b.commit()?;
//! assert_eq!(manager.begin(Isolation::Causal)?.read(b"x")?, Some(Value::Counter(4)));
//! # Ok::<(), cobbledb::Error>(())
//! ```

mod calls;
mod conflicts;
mod coordinator;
pub(crate) mod cursor;
mod descriptor;
mod gaps;
mod keys;
mod manager;
pub(crate) mod pass;
pub(crate) mod pins;
mod queue;
pub(crate) mod scan;
pub(crate) mod timestamps;
mod turns;

pub use coordinator::Coordinator;
pub use manager::Manager;
