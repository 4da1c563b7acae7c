//! The seams between the engine and the machine.
//!
//! All I/O goes through [`Fs`], so a test can put a simulated disk under the real engine.

mod fork;
mod fs;
mod location;
mod mapped;
mod native;
mod runtime;
mod sharded;
mod sync;

pub use fs::{File, Fs};
pub use location::Location;
pub(crate) use location::{Claim, Handle};
pub use native::NativeFs;
pub(crate) use native::descriptor_limit;
#[doc(hidden)]
pub use runtime::{Native, Runtime};
pub(crate) use sharded::{Padded, ReadMostly, for_each_shard};
pub(crate) use sync::{Atomic, Condvar, Guard, Mutex, RwLock};
