//! Bytes on disk. `docs/formats.md` gives every layout.
//!
//! Decoders trust nothing, not even bytes under a valid checksum. The innermost ones return `None`
//! for malformed input, and the caller that knows the file and offset makes the error.

pub(crate) mod block;
pub(crate) mod coding;
pub(crate) mod event;
mod filter;
mod frame;
pub(crate) mod header;
pub(crate) mod index;
pub(crate) mod log_reader;
pub(crate) mod log_writer;
pub(crate) mod table;
mod table_salvage;
pub(crate) mod table_writer;
pub(crate) mod versions;
