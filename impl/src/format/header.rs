//! The 32 bytes that begin every file.

use super::coding::{Decoder, checksum};
use crate::{Error, Result, env::Handle};

pub(crate) const LEN: u64 = 32;
/// Format 2 only adds to format 1, so one reader serves both.
const VERSION: u32 = 2;

pub(crate) type Magic = &'static [u8; 8];
pub(crate) const JOURNAL: Magic = b"CobbleJn";
pub(crate) const CHECKPOINT: Magic = b"CobbleCp";

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    /// Goes into every checksum, so that no other file's bytes pass for this one's.
    pub(crate) id: u64,
    /// How many bytes were synced before the file was first used. None of them can be torn.
    pub(crate) base: u64,
}

impl Header {
    pub(crate) fn write(self, magic: Magic, file: &Handle) -> Result<()> {
        let fields = [self.id.to_le_bytes(), self.base.to_le_bytes()].concat();
        let check = checksum(&fields, 0, 0) as u32;
        file.write_at(
            &[magic, &VERSION.to_le_bytes()[..], &check.to_le_bytes(), &fields].concat(),
            0,
        )
    }

    pub(crate) fn read(magic: Magic, file: &Handle) -> Result<Self> {
        let mut bytes = [0; LEN as usize];
        file.read_at(&mut bytes, 0)?;
        let mut decoder = Decoder(&bytes);
        if decoder.take(magic.len()) != Some(magic) {
            return Err(file.location.corrupt(0, "the magic number is wrong"));
        }
        // The version is judged first, because a later format may lay out the rest differently.
        let version = decoder.u32().unwrap_or_default();
        if version > VERSION {
            return Err(Error::NewerFormat { path: file.location.path().into(), version });
        }
        let mut fields = || {
            let intact = decoder.u32()? == checksum(decoder.0, 0, 0) as u32 && version > 0;
            intact.then_some(Self { id: decoder.u64()?, base: decoder.u64()? })
        };
        fields().ok_or_else(|| file.location.corrupt(0, "the header is damaged"))
    }
}
