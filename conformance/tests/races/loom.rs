//! Races on the engine, under every schedule within a bound, with weak memory.
//!
//! It has a binary to itself because a failure inside loom can abort the process.

mod common;
mod exhaustive;
