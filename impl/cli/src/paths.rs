//! Where a copy of a database may go, and how large it is.

use std::{
    fs, io,
    path::{self, Path, PathBuf},
};

use crate::failure::{Failure, Result};

/// Refuses a `destination` that is the database's directory or lies in it. Neither need exist yet.
pub(crate) fn check_outside(destination: &Path, database: &Path) -> Result<()> {
    if resolved(destination).starts_with(resolved(database)) {
        let destination = destination.display();
        return Err(Failure::invalid(format!(
            "{destination} is the database itself, or inside it"
        )));
    }
    Ok(())
}

/// The size of the files in `dir`.
pub(crate) fn bytes_in(dir: &Path) -> Result<u64> {
    let size = |entry: io::Result<fs::DirEntry>| Ok(entry?.metadata()?.len());
    let sum: io::Result<u64> = fs::read_dir(dir).and_then(|entries| entries.map(size).sum());
    sum.map_err(|error| Failure::cannot(format_args!("list {}", dir.display()), error))
}

/// An absolute path, with no links in the part of it that exists.
fn resolved(path: &Path) -> PathBuf {
    let path = path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolve =
        |start: &Path| Some(start.canonicalize().ok()?.join(path.strip_prefix(start).ok()?));
    path.ancestors().find_map(resolve).unwrap_or(path)
}
