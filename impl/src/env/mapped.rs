//! Lets a busy log take its frames without a system call for each.
//!
//! A buffered commit spends a quarter of its time in `pwrite`. A copy into a shared mapping reaches
//! the same page cache, and so survives a killed process just as well, in a tenth of that time.
//!
//! A mapping can report an error only by a signal. So it is given little chance to meet one:
//!
//! - It covers only bytes that `pwrite` has just written, so their space is taken.
//! - All its pages are made writable at once, by a call that does report errors.
//! - It is used only on file systems that overwrite in place, and only for a moment. The kernel
//!   protects a page again when it writes that back, which it seldom does so soon.
//!
//! What is left is a file that someone else cuts, or a file system that fails, within that moment.

use std::{
    fs,
    ops::Range,
    time::{Duration, Instant},
};

use memmap2::MmapMut;

const MOMENT: Duration = Duration::from_millis(100);

/// The end of a file, if that is being written quickly.
#[derive(Default)]
pub(super) struct Tail {
    /// When the file was last grown.
    grown: Option<Instant>,
    /// Where the mapping begins.
    mapped: Option<(u64, MmapMut)>,
}

impl Tail {
    /// Maps `range`, which has just been written, if the last such range was used up in a moment.
    pub(super) fn grow(&mut self, file: &fs::File, range: Range<u64>) {
        self.mapped = None;
        let is_busy = self.is_fresh();
        self.grown = Some(Instant::now());
        self.mapped = is_busy.then(|| Some((range.start, map(file, range)?))).flatten();
    }

    /// Answers whether it has taken the write.
    #[inline]
    pub(super) fn write(&mut self, bytes: &[u8], offset: u64) -> bool {
        if self.mapped.is_some() && !self.is_fresh() {
            self.unmap();
        }
        let place = self.mapped.as_mut().and_then(|(start, mapped)| {
            mapped.get_mut(offset.checked_sub(*start)?.try_into().ok()?..)?.get_mut(..bytes.len())
        });
        place.map(|place| place.copy_from_slice(bytes)).is_some()
    }

    pub(super) fn unmap(&mut self) {
        self.mapped = None;
    }

    #[inline]
    fn is_fresh(&self) -> bool {
        self.grown.is_some_and(|grown| grown.elapsed() < MOMENT)
    }
}

#[cfg(target_os = "linux")]
#[expect(unsafe_code)]
fn map(file: &fs::File, range: Range<u64>) -> Option<MmapMut> {
    const EXT4_XFS_AND_TMPFS: [rustix::fs::FsWord; 3] = [0xef53, 0x5846_5342, 0x0102_1994];

    if !EXT4_XFS_AND_TMPFS.contains(&rustix::fs::fstatfs(file).ok()?.f_type) {
        return None;
    }
    let mut options = memmap2::MmapOptions::new();
    options.offset(range.start).len((range.end - range.start).try_into().ok()?);
    // SAFETY: the log has one writer, which unmaps this before it truncates. Nothing is read through
    // the mapping, so no other change to the file can be observed.
    let mapped = unsafe { options.map_mut(file) }.ok()?;
    mapped.advise(memmap2::Advice::PopulateWrite).ok().map(|()| mapped)
}

#[cfg(not(target_os = "linux"))]
fn map(_: &fs::File, _: Range<u64>) -> Option<MmapMut> {
    None
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn only_a_write_that_lies_within_a_fresh_mapping_is_taken() {
        let file = tempfile::tempfile_in("/dev/shm").unwrap();
        file.write_all_at(&[0; 10_000], 0).unwrap();
        let mut tail = Tail::default();
        tail.grow(&file, 5000..9000);
        assert!(!tail.write(b"early", 5000), "one growth does not make a log busy");

        let fresh = Some(Instant::now() + Duration::from_secs(3600));
        tail.grown = fresh;
        tail.grow(&file, 5000..9000);
        tail.grown = fresh;
        assert!(tail.write(b"first", 5000) && tail.write(b"last", 8996));
        assert!(!tail.write(b"before", 4999) && !tail.write(b"after", 8996));
        let mut read = [0; 4002];
        file.read_exact_at(&mut read, 4999).unwrap();
        assert!(read.starts_with(b"\0first\0") && read.ends_with(b"\0last\0"));

        tail.grown = Instant::now().checked_sub(MOMENT);
        assert!(!tail.write(b"late", 6000));
    }
}
