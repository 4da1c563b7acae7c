//! What the benchmark counts, checks and prints. Nothing here asserts a speed.

mod commands;
mod driver;
