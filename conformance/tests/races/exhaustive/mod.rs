//! Small scenarios on every store, which loom runs in every way.

mod scenario;
mod search;
mod stores;

mod conformance {
    mod group_commit;
    mod manager;
    mod planted;
    mod switches;
    mod timestamps;
}
