//! The snapshots of running transactions. Each thread notes its own in its shard, so that threads
//! which only read do not meet.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use cobbledb_spec::Timestamp;

use crate::{
    env::{Mutex, Padded, Runtime, for_each_shard},
    store::TxnId,
};

/// How many numbers for transactions a shard takes at a time.
const NUMBERS: u64 = 1 << 10;

/// A snapshot that is kept until this is given back.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Pin {
    /// A number for the transaction that reads it.
    pub txn: TxnId,
    /// The snapshot.
    pub st: Timestamp,
    shard: usize,
}

pub(super) struct Pins<R: Runtime> {
    shards: Box<[Padded<Mutex<R, Shard>>]>,
    /// It orders nothing, so the model checkers need not see it.
    next_number: AtomicU64,
}

#[derive(Default)]
struct Shard {
    /// Ascending, with how many transactions share each.
    pins: VecDeque<(Timestamp, usize)>,
    numbers: Range<u64>,
}

impl Shard {
    #[inline]
    fn find(&self, st: Timestamp) -> Result<usize, usize> {
        self.pins.binary_search_by_key(&st, |pin| pin.0)
    }
}

impl<R: Runtime> Pins<R> {
    pub(super) fn new() -> Self {
        let shards = for_each_shard::<R, _>(|| Mutex::new(Shard::default()));
        Self { shards, next_number: AtomicU64::new(1) }
    }

    /// Pins the snapshot that `choose` gives. No [`list`](Self::list) looks at this shard in between.
    #[inline]
    pub(super) fn add(&self, choose: impl FnOnce() -> Timestamp) -> Pin {
        let shard = R::shard();
        let own = &mut *self.shards[shard].lock();
        let st = choose();
        match own.find(st) {
            Ok(index) => own.pins[index].1 += 1,
            Err(index) => own.pins.insert(index, (st, 1)),
        }
        let number = own.numbers.next().unwrap_or_else(|| {
            let first = self.next_number.fetch_add(NUMBERS, Relaxed);
            own.numbers = first + 1..first + NUMBERS;
            first
        });
        Pin { txn: TxnId(number), st, shard }
    }

    #[inline]
    pub(super) fn remove(&self, pin: Pin) {
        let own = &mut *self.shards[pin.shard].lock();
        let index = own.find(pin.st).expect("a pin is given back once");
        own.pins[index].1 -= 1;
        if own.pins[index].1 == 0 {
            own.pins.remove(index);
        }
    }

    pub(super) fn contains(&self, st: Timestamp) -> bool {
        self.shards.iter().any(|shard| shard.lock().find(st).is_ok())
    }

    /// The lowest and the highest of each shard.
    pub(super) fn ends(&self) -> impl Iterator<Item = Timestamp> {
        let ends = |pins: &VecDeque<(_, _)>| [pins.front(), pins.back()].map(|pin| Some(pin?.0));
        self.shards.iter().flat_map(move |shard| ends(&shard.lock().pins)).flatten()
    }

    /// Adds all to `list`, in no order.
    #[inline]
    pub(super) fn list(&self, list: &mut impl Extend<Timestamp>) {
        self.shards.iter().for_each(|shard| list.extend(shard.lock().pins.iter().map(|pin| pin.0)));
    }
}
