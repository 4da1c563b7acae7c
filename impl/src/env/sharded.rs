//! What lets threads read side by side without writing to the same cache line.

use std::{
    ops::{Deref, DerefMut},
    sync::Arc,
};

use smallvec::SmallVec;

use super::{Runtime, RwLock};

/// Keeps a value off its neighbours' cache lines, which are fetched in pairs.
#[repr(align(128))]
pub(crate) struct Padded<T>(pub(crate) T);

impl<T> Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// One value for each of [`Runtime::shards`].
pub(crate) fn for_each_shard<R: Runtime, T>(mut new: impl FnMut() -> T) -> Box<[Padded<T>]> {
    (0..R::shards()).map(|_| Padded(new())).collect()
}

/// A reader-writer lock that a reader takes in its own shard, and a writer in all.
///
/// Each shard has a share of the value. A writer collects them, and so owns it.
pub(crate) struct ReadMostly<R: Runtime, T: Send + Sync>(Box<[Shard<R, T>]>);

type Shard<R, T> = Padded<RwLock<R, Share<T>>>;

/// Only a writer ever finds `None`.
type Share<T> = Option<Arc<Padded<T>>>;

impl<R: Runtime, T: Send + Sync> ReadMostly<R, T> {
    pub(crate) fn new(value: T) -> Self {
        let value = Arc::new(Padded(value));
        Self(for_each_shard::<R, _>(|| RwLock::new(Some(value.clone()))))
    }

    #[inline]
    pub(crate) fn read<U>(&self, read: impl FnOnce(&T) -> U) -> U {
        read(self.0[R::shard()].read().as_ref().expect("writers give the shares back"))
    }

    #[inline]
    pub(crate) fn write<U>(&self, write: impl FnOnce(&mut T) -> U) -> U {
        let mut shards = Collected(self.0.iter().map(|shard| shard.write()).collect());
        shards.0[1..].iter_mut().for_each(|share| **share = None);
        write(&mut shards.0[0].as_mut().and_then(Arc::get_mut).expect("it is the only share").0)
    }
}

/// Hands the shares out again, also after a panic.
struct Collected<T, G: DerefMut<Target = Share<T>>>(SmallVec<[G; 16]>);

impl<T, G: DerefMut<Target = Share<T>>> Drop for Collected<T, G> {
    #[inline]
    fn drop(&mut self) {
        if let [first, rest @ ..] = &mut self.0[..] {
            rest.iter_mut().for_each(|share| **share = first.clone());
        }
    }
}
