//! The header of a log frame.

use super::coding::{Decoder, checksum};

pub(super) const LEN: usize = 24;

pub(super) struct Frame {
    /// The payload's length. An empty frame is the seal, which ends a log.
    pub(super) length: u32,
    /// How much of the log had been synced when this frame was written.
    pub(super) synced: u64,
    pub(super) payload_check: u64,
}

impl Frame {
    pub(super) fn encode(&self, id: u64, offset: u64) -> [u8; LEN] {
        let mut bytes = [0; LEN];
        bytes[..4].copy_from_slice(&self.length.to_le_bytes());
        bytes[4..12].copy_from_slice(&self.synced.to_le_bytes());
        bytes[12..20].copy_from_slice(&self.payload_check.to_le_bytes());
        let check = checksum(&bytes[..20], id, offset) as u32;
        bytes[20..].copy_from_slice(&check.to_le_bytes());
        bytes
    }

    /// The frame at `offset`, if its header is intact.
    pub(super) fn decode(bytes: &[u8], id: u64, offset: u64) -> Option<Self> {
        let mut decoder = Decoder(bytes);
        let frame =
            Self { length: decoder.u32()?, synced: decoder.u64()?, payload_check: decoder.u64()? };
        let intact =
            frame.synced <= offset && decoder.u32()? == checksum(&bytes[..20], id, offset) as u32;
        intact.then_some(frame)
    }

    /// With its header.
    pub(super) fn size(&self) -> u64 {
        LEN as u64 + u64::from(self.length)
    }
}
