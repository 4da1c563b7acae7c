//! The seams between the engine and the machine.
//!
//! All I/O goes through [`Fs`], so a test can put a simulated disk under the real engine.

mod fs;
mod location;
mod runtime;
mod sync;

pub use fs::{File, Fs, NativeFs};
pub(crate) use location::Handle;
pub use location::Location;
#[doc(hidden)]
pub use runtime::{Native, Runtime};
pub(crate) use sync::{Atomic, Condvar, Guard, Mutex, RwLock};
