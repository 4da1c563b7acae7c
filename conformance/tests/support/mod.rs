//! What the tests of every folder share.

#![allow(dead_code, unused_imports, reason = "each binary uses a part")]

#[cfg(feature = "cli")]
mod sandbox;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cobbledb_conformance::Tally;

#[cfg(feature = "cli")]
pub(crate) use self::sandbox::{COBBLESPEC, Sandbox};

/// Long enough for a step on a machine that is very busy.
pub(crate) const PATIENCE: Duration = Duration::from_secs(120);

/// A path from the root of the repository.
pub(crate) fn path(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The files under `dir` with this extension, in order.
pub(crate) fn files(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()));
    paths.sort();
    let all = |path: PathBuf| if path.is_dir() { files(&path, extension) } else { vec![path] };
    paths.into_iter().flat_map(all).filter(|path| has_extension(path, extension)).collect()
}

pub(crate) fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|its| its == extension)
}

/// A page of the manual.
pub(crate) fn page(name: &str) -> String {
    fs::read_to_string(path("docs").join(name)).unwrap()
}

/// That page's code blocks in this language, of which there must be some.
pub(crate) fn blocks(name: &str, language: &str) -> Vec<String> {
    let body = |block: &str| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned());
    let blocks = Vec::from_iter(page(name).split("```").filter_map(body));
    assert!(!blocks.is_empty(), "{name} has no {language}");
    blocks
}

/// How often a run reached a situation.
pub(crate) fn reached(tally: &Tally, situation: &str) -> u64 {
    tally.situations().find(|(name, _)| *name == situation).expect("there is no such situation").1
}

#[track_caller]
pub(crate) fn assert_says(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no {part:?} in:\n{text}"));
}
