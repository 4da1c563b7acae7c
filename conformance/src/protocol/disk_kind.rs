//! The disks that another program can be checked on.

use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::{Error, named_enum};

named_enum! {
    /// What a power loss may do to another program's files. Each may do all that those before it may.
    #[derive(Default)]
    #[non_exhaustive]
    pub enum DiskKind {
        /// It loses any unsynced pages and growth. Changes of names and truncations are kept as a prefix,
        /// and any sync keeps all earlier ones. A file that is renamed over another has its data.
        #[default]
        Ext4 "ext4"
        /// It also loses a truncation although another file was synced, and tears pages at 512 bytes.
        Linux "linux"
        /// It also loses any name whose directory was not synced, and leaves a renamed file empty.
        Posix "posix"
    }
}

impl FromStr for DiskKind {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Self::named(name).ok_or_else(|| {
            Error::Usage(format!("there is no disk {name:?}: the disks are ext4, linux and posix"))
        })
    }
}

impl Serialize for DiskKind {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(self.name())
    }
}

impl<'de> Deserialize<'de> for DiskKind {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(de::Error::custom)
    }
}
