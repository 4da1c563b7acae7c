//! Races on the engine, under random schedules: shuttle's on the simulated disk, and those of real
//! threads on the real one. `loom.rs` is the other binary of this folder.

mod common;
mod random;
