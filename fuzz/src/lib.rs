//! What the fuzz targets share.

pub mod cases;
pub mod fixtures;
pub mod forge;
