//! Recorded histories: the fast checker, its files and its command.

mod conformance {
    mod agreement;
}
