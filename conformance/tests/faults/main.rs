//! The simulated disk, and the persistent stores on it.

mod disk;
