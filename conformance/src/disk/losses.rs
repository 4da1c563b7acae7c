//! What a power loss took, in a line.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::image::{Image, NodeId, ROOT};
use super::pages::{Pages, trimmed};
use super::{contains, shown};

const MAX_CLAUSES: usize = 3;
/// A shorter name would be found in any file by chance.
const MIN_NAME_BYTES: usize = 4;

/// The files whose bytes differ, after the root if names do.
pub(super) fn victims(before: &Image, after: &Image) -> Vec<NodeId> {
    let left = after.walk();
    let names = (before.walk() != left).then_some(ROOT);
    let files =
        left.iter().map(|(_, node)| *node).filter(|&it| damage(before, after, it).is_some());
    names.into_iter().chain(files).collect()
}

/// How the image `after` a power loss falls short of what reads showed `before`.
pub(super) fn tell(before: &Image, after: &Image) -> String {
    let paths = |image: &Image| BTreeMap::from_iter(image.walk().into_iter().map(|(p, n)| (n, p)));
    let (had, has) = (paths(before), paths(after));
    let is_gone = |dir: &Path| had.iter().any(|(node, it)| it == dir && !has.contains_key(node));
    let mut clauses = Vec::new();
    for (&node, path) in &had {
        let (name, namer) = (shown(path), namer(before, after, &has, path, node));
        clauses.push(match (has.get(&node), damage(before, after, node), namer) {
            (None, ..) if path.parent().is_some_and(is_gone) => continue,
            (None, _, Some(namer)) => format!("{namer}; the name {name}, which it holds, was not"),
            (None, _, None) => format!("the name {name} was not synced, and is gone"),
            (Some(old), ..) if old != path => {
                format!("the rename of {} to {name} was not synced", shown(old))
            }
            (Some(_), Some(what), Some(namer)) => {
                format!("{namer}; {name}, which it names, was not, and {what}")
            }
            (Some(_), Some(what), None) if has_dropped_pages(before, node) => {
                format!("a sync of {name} failed, and it {what}")
            }
            (Some(_), Some(what), None) => format!("{name} was not synced, and {what}"),
            (Some(_), None, _) => continue,
        });
    }
    let is_replaced = |path: &PathBuf| had.values().any(|other| other == path);
    let back = has.iter().filter(|(node, path)| !had.contains_key(node) && !is_replaced(path));
    clauses.extend(back.map(|(_, path)| format!("the removal of {} was not synced", shown(path))));
    if clauses.len() > MAX_CLAUSES {
        let more = clauses.split_off(MAX_CLAUSES).len();
        clauses.push(format!("and {more} more"));
    }
    if clauses.is_empty() { "nothing that had been written".into() } else { clauses.join("; ") }
}

fn has_dropped_pages(image: &Image, file: NodeId) -> bool {
    image.file(file).is_some_and(|inode| !inode.contents.dropped.is_empty())
}

fn bytes(image: &Image, file: NodeId) -> Option<&Pages> {
    image.file(file).map(|inode| &inode.contents.visible)
}

/// What has befallen the bytes of a file, if anything.
fn damage(before: &Image, after: &Image, file: NodeId) -> Option<String> {
    let (had, has) = bytes(before, file).zip(bytes(after, file))?;
    let pages = BTreeSet::from_iter(had.indices().chain(has.indices()));
    let differs = |&page: &usize| trimmed(had.page(page)) != trimmed(has.page(page));
    match Vec::from_iter(pages.into_iter().filter(differs))[..] {
        _ if has.len() < had.len() => Some(format!("has {} of its {} bytes", has.len(), had.len())),
        _ if has.len() > had.len() => Some("lost a truncation".into()),
        [] => None,
        [page] => Some(format!("lost a write to its page {page}")),
        ref lost => Some(format!("lost writes to {} pages, from page {} on", lost.len(), lost[0])),
    }
}

/// Of another file that is whole and holds the name of `path`, that it survived.
fn namer(
    before: &Image,
    after: &Image,
    left: &BTreeMap<NodeId, PathBuf>,
    path: &Path,
    node: NodeId,
) -> Option<String> {
    let name = Some(path.file_name()?.as_bytes()).filter(|name| name.len() >= MIN_NAME_BYTES)?;
    let names_it = |file| {
        bytes(after, file)
            .is_some_and(|pages| pages.indices().any(|index| contains(pages.page(index), name)))
    };
    let is_whole = |file| file != node && damage(before, after, file).is_none();
    let (&file, path) = left.iter().find(|&(&file, _)| is_whole(file) && names_it(file))?;
    let was_synced = before.file(file).is_some_and(|inode| inode.contents.pending.is_empty());
    Some(format!("{} was {}", shown(path), if was_synced { "synced" } else { "written back" }))
}
