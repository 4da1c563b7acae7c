//! A stopped thread's memory, descriptors and paths, as `/proc` shows them to its parent.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::os::unix::{ffi::OsStringExt, fs::FileExt};
use std::path::{Path, PathBuf};

use super::{Data, Name};

const PATH_MAX: usize = 4096;
const IOV_MAX: usize = 1024;
/// Linux writes no more in one call.
const MAX_WRITE: usize = 0x7fff_f000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Thread(pub(super) u32);

/// How a descriptor was opened, and where it stands.
#[derive(Clone, Copy)]
pub(crate) struct Description {
    pub(crate) position: usize,
    pub(crate) is_writable: bool,
    pub(crate) appends: bool,
    /// With `O_SYNC` or `O_DSYNC`.
    pub(crate) syncs: bool,
    pub(crate) is_direct: bool,
}

impl Thread {
    fn entry(self, name: impl std::fmt::Display) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }

    /// A link to the file of `fd`, which can be opened even if the file has lost its name.
    pub(crate) fn descriptor(self, fd: i32) -> PathBuf {
        self.entry(format_args!("fd/{fd}"))
    }

    pub(crate) fn describe(self, fd: i32) -> io::Result<Description> {
        let mut info = [0; 128];
        let length = File::open(self.entry(format_args!("fdinfo/{fd}")))?.read(&mut info)?;
        let info = String::from_utf8_lossy(&info[..length]);
        let flags = field(&info, "flags:", 8)?;
        let direct = if cfg!(target_arch = "aarch64") { 0o200_000 } else { 0o40_000 };
        let [is_writable, appends, syncs, is_direct] =
            [0o3, 0o2000, 0o10_000, direct].map(|bits| flags & bits != 0);
        let position = field(&info, "pos:", 10)?;
        Ok(Description { position, is_writable, appends, syncs, is_direct })
    }

    pub(crate) fn has_gone(self) -> bool {
        self.entry("cwd").read_link().is_err()
    }

    /// The process that it belongs to.
    pub(super) fn process(self) -> io::Result<i32> {
        let status = fs::read(self.entry("status"))?;
        Ok(field(&String::from_utf8_lossy(&status), "Tgid:", 10)? as i32)
    }

    pub(super) fn read(self, address: usize, length: usize) -> io::Result<Vec<u8>> {
        self.gather([(address, length)])
    }

    fn gather(self, parts: impl IntoIterator<Item = (usize, usize)>) -> io::Result<Vec<u8>> {
        let (memory, mut bytes) = (File::open(self.entry("mem"))?, Vec::new());
        for (address, length) in parts {
            let start = bytes.len();
            bytes.resize(start + length.min(MAX_WRITE - start), 0);
            memory.read_exact_at(&mut bytes[start..], address as u64)?;
        }
        Ok(bytes)
    }

    /// The bytes that it wants written.
    pub(crate) fn data(self, data: Data) -> io::Result<Vec<u8>> {
        match data {
            Data::Plain(address, length) => self.read(address, length),
            Data::Scattered(_, count) if count > IOV_MAX => Err(ErrorKind::InvalidInput.into()),
            Data::Scattered(address, count) => {
                let vectors = self.read(address, count * 2 * size_of::<usize>())?;
                let (vectors, _) = vectors.as_chunks().0.as_chunks::<2>();
                self.gather(vectors.iter().map(|it| it.map(usize::from_ne_bytes).into()))
            }
        }
    }

    /// The C string at `address`.
    pub(crate) fn text(self, address: usize) -> io::Result<PathBuf> {
        let mut bytes = vec![0; PATH_MAX];
        // The read is short if it runs into the end of a mapping.
        let length = File::open(self.entry("mem"))?.read_at(&mut bytes, address as u64)?;
        let end = bytes[..length].iter().position(|&byte| byte == 0);
        bytes.truncate(end.ok_or(ErrorKind::InvalidFilename)?);
        Ok(OsString::from_vec(bytes).into())
    }

    /// The absolute path, free of links, to which `name` leads. The last link stays unless it `follows`.
    pub(crate) fn resolve(self, name: Name, follows: bool) -> io::Result<PathBuf> {
        let path = self.text(name.address)?;
        let own = |prefix, ours: &str| Some(self.entry(ours).join(path.strip_prefix(prefix).ok()?));
        let path = match own("/proc/self", "").or_else(|| own("/dev/fd", "fd")) {
            Some(path) => path,
            None if path.is_absolute() => path,
            None if name.dir < 0 => fs::read_link(self.entry("cwd"))?.join(path),
            None => fs::read_link(self.descriptor(name.dir))?.join(path),
        };
        // A path that we may not follow is not one of the case's.
        let real = |path: &Path| path.canonicalize().map_err(|_| ErrorKind::NotFound);
        match path.parent().zip(path.file_name()) {
            Some((parent, last)) if !(follows && path.is_symlink()) => Ok(real(parent)?.join(last)),
            _ => Ok(real(&path)?),
        }
    }

    /// The files that it shares at these addresses, with the bytes that are mapped there.
    pub(crate) fn mappings(self, addresses: &Range<usize>) -> io::Result<Vec<Mapping>> {
        let maps = fs::read(self.entry("maps"))?;
        let mapping = |line: &str| {
            let [span, rights, offset, _, inode, path] =
                Vec::from_iter(line.splitn(6, ' ')).try_into().ok()?;
            let hex = |digits| usize::from_str_radix(digits, 16).ok();
            let (start, end) = span.split_once('-').and_then(|(a, b)| hex(a).zip(hex(b)))?;
            let (from, to) = (start.max(addresses.start), end.min(addresses.end));
            (from < to && rights.ends_with('s')).then_some(())?;
            let offset = hex(offset)? + from - start;
            let (path, bytes) = (path.trim_start().into(), offset..offset + to - from);
            Some(Mapping { path, inode: inode.parse().ok()?, bytes })
        };
        Ok(String::from_utf8_lossy(&maps).lines().filter_map(mapping).collect())
    }
}

pub(crate) struct Mapping {
    pub(crate) path: PathBuf,
    pub(crate) inode: u64,
    pub(crate) bytes: Range<usize>,
}

fn field(text: &str, name: &str, radix: u32) -> io::Result<usize> {
    let value = text.lines().find_map(|line| line.strip_prefix(name));
    let number = value.and_then(|digits| usize::from_str_radix(digits.trim(), radix).ok());
    Ok(number.ok_or(ErrorKind::InvalidData)?)
}
