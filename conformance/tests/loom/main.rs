//! loom: every interleaving of a few clients within a bound, with weak memory.
//!
//! It has a binary to itself because a failure inside loom can abort the process.

mod explore;
#[path = "../racing/mod.rs"]
mod racing;
mod scenario;

mod conformance {
    mod group_commit;
    mod manager;
    mod planted;
    mod timestamps;
}
