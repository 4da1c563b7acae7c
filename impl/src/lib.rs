//! CobbleDB.
