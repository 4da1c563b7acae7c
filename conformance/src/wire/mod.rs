//! The wire protocol, from both sides.

pub(crate) mod json;
mod server;

pub use server::serve;

/// The version that `hello` announces.
pub(crate) const PROTOCOL: u64 = 1;
