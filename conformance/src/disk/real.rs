//! An image as a real directory, and the differences between the two.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::image::{Image, NodeId};
use super::pages::{PAGE, Pages, pieces};

/// How much is read or written with one call.
const CHUNK: usize = 16 * PAGE;
static ZEROS: [u8; PAGE] = [0; PAGE];

/// Where the image's `path` is, if its root is `dir`.
pub(super) fn under(dir: &Path, path: &Path) -> PathBuf {
    dir.join(path.strip_prefix("/").unwrap_or(path))
}

/// Fills `dir`, which is empty. Holes stay holes.
pub(super) fn write(image: &Image, dir: &Path) -> io::Result<()> {
    let mut written = BTreeMap::<NodeId, PathBuf>::new();
    for (path, node) in image.walk() {
        let path = under(dir, &path);
        match (image.file(node), written.get(&node)) {
            (None, _) => fs::create_dir(&path)?,
            (Some(_), Some(twin)) => fs::hard_link(twin, &path)?,
            (Some(link), None) if link.is_symlink => {
                let target = OsString::from_vec(link.contents.visible.to_vec());
                std::os::unix::fs::symlink(target, &path)?;
            }
            (Some(file), None) => write_file(&file.contents.visible, &File::create_new(&path)?)?,
        }
        written.insert(node, path);
    }
    Ok(())
}

fn write_file(pages: &Pages, file: &File) -> io::Result<()> {
    let (mut start, mut run) = (0, Vec::new());
    file.set_len(pages.len() as u64)?;
    for index in pages.indices().filter(|&index| !is_zero(pages.page(index))) {
        if start + run.len() != index * PAGE || run.len() >= CHUNK {
            file.write_all_at(&run, start as u64)?;
            run.clear();
            start = index * PAGE;
        }
        run.extend_from_slice(pages.page(index));
    }
    file.write_all_at(&run, start as u64)
}

fn is_zero(bytes: &[u8]) -> bool {
    *bytes == ZEROS[..bytes.len()]
}

/// The pages in which `file` differs from `pages`, each with its offset and as `file` has it.
pub(super) fn changed_pages(file: &File, pages: &Pages) -> io::Result<Vec<(usize, Vec<u8>)>> {
    let size = file.metadata()?.len() as usize;
    let (mut changed, mut chunk, mut start) = (Vec::new(), vec![0; CHUNK.min(size)], 0);
    loop {
        let known = pages.indices_from(start / PAGE).next().map_or(size, |index| index * PAGE);
        start = known.min(next_data(file, start).unwrap_or(size));
        if start >= size {
            return Ok(changed);
        }
        start -= start % PAGE;
        let chunk = &mut chunk[..CHUNK.min(size - start)];
        file.read_exact_at(chunk, start as u64)?;
        for (piece, real) in pieces(start..size, PAGE).zip(chunk.chunks(PAGE)) {
            let held = pages.page(piece.start / PAGE);
            if !real.strip_prefix(held).is_some_and(is_zero) {
                changed.push((piece.start, real.to_vec()));
            }
        }
        start += CHUNK;
    }
}

/// The first offset from `start` on that is in no hole.
#[cfg(target_os = "linux")]
fn next_data(file: &File, start: usize) -> Option<usize> {
    match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(start as u64)) {
        Err(rustix::io::Errno::NXIO) => None,
        found => Some(found.map_or(start, |offset| offset as usize)),
    }
}

#[cfg(not(target_os = "linux"))]
fn next_data(_: &File, start: usize) -> Option<usize> {
    Some(start)
}

/// The files, directories and symbolic links under `dir`, by their paths in an image.
fn list(dir: &Path) -> io::Result<BTreeMap<PathBuf, fs::Metadata>> {
    let (mut found, mut unvisited) = (BTreeMap::new(), vec![PathBuf::from("/")]);
    while let Some(parent) = unvisited.pop() {
        for entry in fs::read_dir(under(dir, &parent))? {
            let entry = entry?;
            let (path, facts) = (parent.join(entry.file_name()), entry.metadata()?);
            unvisited.extend(facts.is_dir().then(|| path.clone()));
            if facts.is_dir() || facts.is_file() || facts.is_symlink() {
                found.insert(path, facts);
            }
        }
    }
    Ok(found)
}

/// A path under `dir` to the file with this inode.
pub(super) fn find_inode(dir: &Path, inode: u64) -> Option<PathBuf> {
    list(dir).ok()?.into_iter().find(|(_, facts)| facts.ino() == inode).map(|(path, _)| path)
}

/// The first way in which `dir` differs from `image`. The bytes of a file that `may_change` do not count.
pub(super) fn difference(
    image: &Image,
    dir: &Path,
    may_change: impl Fn(NodeId) -> bool,
) -> io::Result<Option<String>> {
    let mut real = list(dir)?;
    for (path, node) in image.walk() {
        let differs = |how: &str| Ok(Some(format!("{} {how}", super::shown(&path))));
        let Some(facts) = real.remove(&path) else { return differs("has gone") };
        match image.file(node) {
            None if facts.is_dir() => {}
            Some(link) if link.is_symlink && facts.is_symlink() => {}
            Some(file) if facts.is_file() => {
                let pages = &file.contents.visible;
                if facts.len() != pages.len() as u64 {
                    return differs(&format!("has {} bytes, and not {}", facts.len(), pages.len()));
                } else if !may_change(node)
                    && let [(at, _), ..] =
                        changed_pages(&File::open(under(dir, &path))?, pages)?[..]
                {
                    return differs(&format!("has other bytes in the page at {at}"));
                }
            }
            _ => return differs("is of another type"),
        }
    }
    Ok(real.keys().next().map(|path| format!("{} has appeared", super::shown(path))))
}
