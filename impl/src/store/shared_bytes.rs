//! Bytes that a reader can hold on to without copying them.

use std::{
    fmt,
    ops::{Deref, Range},
    sync::Arc,
};

/// A memtable's value, or a checkpoint's block.
pub(crate) type Owner = Arc<dyn AsRef<[u8]> + Send + Sync>;

/// The bytes of a value. A large one is shared with the memtable or the block that it was read from,
/// which stays in memory for as long as this does, also after its transaction has ended.
#[derive(Clone)]
pub struct SharedBytes(Inner);

#[derive(Clone)]
enum Inner {
    Own(Vec<u8>),
    Part(Owner, Range<usize>),
}

impl SharedBytes {
    /// To copy this much costs less than to count a reference that other threads count too.
    const MAX_COPIED: usize = 512;

    /// `bytes`, which lie within their `owner`, if they have one.
    #[inline]
    pub(crate) fn new(bytes: &[u8], owner: impl FnOnce() -> Option<Owner>) -> Self {
        match (bytes.len() > Self::MAX_COPIED).then(owner).flatten() {
            Some(owner) => {
                let start = bytes.as_ptr().addr() - (*owner).as_ref().as_ptr().addr();
                Self(Inner::Part(owner, start..start + bytes.len()))
            }
            None => bytes.to_vec().into(),
        }
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Inner::Own(bytes) => bytes,
            Inner::Part(owner, part) => &(**owner).as_ref()[part.clone()],
        }
    }
}

impl AsRef<[u8]> for SharedBytes {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl From<Vec<u8>> for SharedBytes {
    #[inline]
    fn from(bytes: Vec<u8>) -> Self {
        Self(Inner::Own(bytes))
    }
}

impl From<SharedBytes> for Vec<u8> {
    #[inline]
    fn from(bytes: SharedBytes) -> Self {
        if let Inner::Own(bytes) = bytes.0 { bytes } else { bytes.to_vec() }
    }
}

impl PartialEq for SharedBytes {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for SharedBytes {}

impl fmt::Debug for SharedBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

// Its owner never changes.
impl std::panic::UnwindSafe for SharedBytes {}
impl std::panic::RefUnwindSafe for SharedBytes {}
