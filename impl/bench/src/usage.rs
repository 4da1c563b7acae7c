//! What this process has used, as Linux tells it. Elsewhere these figures are missing.

use std::{fs, path::Path, thread, time::Duration};

use hdrhistogram::Histogram;

/// An empty record of latencies, from a nanosecond to an hour and within 1%.
pub fn latencies() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000_000, 2).expect("the bounds are valid")
}

/// User and system time, of all threads.
pub(crate) fn cpu_seconds() -> Option<f64> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    let fields = stat.rsplit_once(')')?.1.split_whitespace();
    let ticks: Option<u64> = fields.skip(11).take(2).map(|field| field.parse::<u64>().ok()).sum();
    Some(ticks? as f64 / 100.0)
}

/// The bytes given to `write` and its kin.
pub(crate) fn bytes_written() -> Option<u64> {
    field("/proc/self/io", "wchar:")
}

/// The most memory that was ever resident.
pub fn peak_memory_bytes() -> Option<u64> {
    Some(field("/proc/self/status", "VmHWM:")? << 10)
}

fn field(file: &str, name: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// The space that the files under `path` take. One that vanishes meanwhile takes none.
pub fn disk_bytes(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| disk_bytes(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| filled_bytes(&file)),
    }
}

/// Neither holes nor blocks reserved past the end count: fjall's log has the one and RocksDB's the
/// other, each a memtable's worth.
#[cfg(unix)]
fn filled_bytes(file: &fs::Metadata) -> u64 {
    file.len().min(std::os::unix::fs::MetadataExt::blocks(file) * 512)
}

#[cfg(not(unix))]
fn filled_bytes(file: &fs::Metadata) -> u64 {
    file.len()
}

/// Waits until flushes and compactions have died down: for a whole second, nothing is written and
/// the processor is all but unused.
pub fn settle() {
    loop {
        let (cpu, written) = (cpu_seconds().unwrap_or(0.0), bytes_written());
        thread::sleep(Duration::from_secs(1));
        if cpu_seconds().unwrap_or(0.0) - cpu < 0.05 && bytes_written() == written {
            return;
        }
    }
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn disk_space_is_what_files_hold_without_holes_or_spare_blocks() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("logs")).unwrap();
        fs::write(dir.path().join("logs/short"), [1; 100]).unwrap();
        assert_eq!(disk_bytes(dir.path()), 100);
        fs::File::create(dir.path().join("hole")).unwrap().set_len(64 << 20).unwrap();
        assert!(disk_bytes(dir.path()) < 1 << 20);
    }
}
