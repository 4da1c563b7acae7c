//! CobbleDB.

fn main() {}
