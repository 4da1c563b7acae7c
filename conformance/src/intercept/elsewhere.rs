//! A system on which calls cannot be intercepted.

use std::io;
use std::path::Path;
use std::process::{Child, Command};

use super::{Answer, Scope, Stopped, Thread};

fn unsupported<T>() -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "that needs Linux on x86-64 or AArch64"))
}

pub(crate) fn spawn(
    _: &mut Command,
    _: Scope,
    _: impl FnMut(Stopped) -> Answer + Send + 'static,
) -> io::Result<io::Result<Child>> {
    unsupported()
}

pub(crate) fn exchange(_: &Path, _: &Path) -> io::Result<()> {
    unsupported()
}

pub(crate) struct SizeLimit;

impl SizeLimit {
    pub(crate) fn impose(_: Thread, _: usize) -> io::Result<Self> {
        unsupported()
    }
}
