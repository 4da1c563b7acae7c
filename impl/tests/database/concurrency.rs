//! What a manager does while its store is slow, fails or panics.

use std::{
    sync::{
        Mutex,
        mpsc::{Receiver, Sender, channel},
    },
    thread::{self, JoinHandle},
};

use cobbledb::{
    Error, Isolation, Result, Timestamp, Value,
    internal::{Native, TimestampGenerator},
    store::{Commit, Cursor, Direction, Effect, KeyRange, Map, Snapshots, Store, Walk, Window},
    txn::Manager,
};

use crate::{assert_says, open_with, small};

pub(crate) type Verdict = fn() -> Result<()>;

/// A map whose every commit is applied, announces its size, and then waits to be told how to end.
pub(crate) struct Gated {
    map: Map,
    entered: Sender<usize>,
    verdicts: Mutex<Receiver<Verdict>>,
}

impl Store for Gated {
    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.map.commit(group, kept)?;
        self.entered.send(group.len()).unwrap();
        let verdict = self.verdicts.lock().unwrap().recv().unwrap();
        verdict()
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.map.lookup(key, walk)
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        self.map.scan(range, direction, window)
    }
}

pub(crate) fn gated() -> (Gated, Receiver<usize>, Sender<Verdict>) {
    let ((enter, entered), (verdicts, verdict)) = (channel(), channel());
    (Gated { map: Map::new(), entered: enter, verdicts: Mutex::new(verdict) }, entered, verdicts)
}

/// A manager in the middle of committing an increment of `a`.
struct Pending {
    manager: Manager<Gated>,
    verdicts: Sender<Verdict>,
    leader: JoinHandle<Result<()>>,
    _entered: Receiver<usize>,
}

fn pending() -> Pending {
    let (store, entered, verdicts) = gated();
    let manager = Manager::new(store);
    let leader = increment(&manager);
    entered.recv().unwrap();
    Pending { manager, verdicts, leader, _entered: entered }
}

fn increment(manager: &Manager<Gated>) -> JoinHandle<Result<()>> {
    let manager = manager.clone();
    thread::spawn(move || manager.apply(b"a", Effect::Incr(1)))
}

fn read(manager: &Manager<Gated>) -> Option<Value> {
    manager.begin(Isolation::Causal).unwrap().read(b"a").unwrap()
}

#[test]
fn a_pending_commit_is_invisible_but_already_wins_conflicts() {
    let Pending { manager, verdicts, leader, _entered } = pending();
    assert_eq!(read(&manager), None);
    let mut loser = manager.begin(Isolation::Snapshot).unwrap();
    loser.update(b"a", Effect::DELETE).unwrap();
    assert_says(loser.commit(), "conflicts");

    let follower = increment(&manager);
    (0..2).for_each(|_| verdicts.send(|| Ok(())).unwrap());
    [leader, follower].into_iter().for_each(|thread| thread.join().unwrap().unwrap());
    assert_eq!(read(&manager), Some(Value::Counter(2)));
}

#[test]
fn after_a_failed_commit_its_outcome_is_unknown_and_only_reads_go_on() {
    let Pending { manager, verdicts, leader, _entered } = pending();
    let follower = increment(&manager);
    verdicts.send(|| Err(Error::other("the disk is on fire"))).unwrap();

    let outcome = "outcome is unknown until the database is reopened: the disk is on fire";
    assert_says(leader.join().unwrap(), outcome);
    let stopped = "takes no more writes until it is reopened: the disk is on fire";
    assert_says(follower.join().unwrap(), stopped);
    assert_says(manager.apply(b"b", Effect::DELETE), stopped);
    assert_eq!(read(&manager), None);
    manager.close().unwrap();
}

#[test]
fn a_store_that_panics_leaves_nobody_waiting() {
    let Pending { manager, verdicts, leader, _entered } = pending();
    let follower = increment(&manager);
    verdicts.send(|| panic!("a bug")).unwrap();
    assert!(leader.join().is_err());
    assert_says(follower.join().unwrap(), "the store panicked");
}

#[test]
fn closing_waits_for_the_commit_that_is_under_way() {
    let Pending { manager, verdicts, leader, _entered } = pending();
    let closer = manager.clone();
    let closing = thread::spawn(move || closer.close().map(|()| closer.kept().newest()));
    while manager.begin(Isolation::Causal).is_ok() {
        thread::yield_now();
    }
    verdicts.send(|| Ok(())).unwrap();
    leader.join().unwrap().unwrap();
    assert_eq!(closing.join().unwrap().unwrap(), Timestamp(2));
}

#[test]
fn snapshots_stop_below_a_pending_or_failed_lease() {
    let timestamps = TimestampGenerator::<Native>::new(Timestamp(1), 0);
    let [first, second, third, fourth] = [(); 4].map(|()| timestamps.next());
    timestamps.end_commits([second, fourth], true);
    assert_eq!(timestamps.peek(), first);
    timestamps.end_commits([first], true);
    assert_eq!((timestamps.peek(), timestamps.has_pending()), (third, true));
    timestamps.end_commits([third], false);
    assert_eq!((timestamps.peek(), timestamps.has_pending()), (third, false));
}

#[test]
fn threads_that_retry_lose_no_update_and_one_call_forms_never_conflict() {
    let (db, _dir) = open_with(small().background_threads(true));
    thread::scope(|scope| {
        for thread in 0..4 {
            let db = &db;
            scope.spawn(move || {
                for n in 0..200 {
                    db.transact(|txn| txn.put("n", txn.get_counter("n")?.unwrap_or(0) + 1))
                        .unwrap();
                    db.incr("n", 1000).unwrap();
                    db.put(format!("{thread}/{n}"), n).unwrap();
                }
            });
        }
    });
    assert_eq!(db.get_counter("n").unwrap(), Some(800 * 1001));
    assert!(db.stats().flushes > 0);
}

#[test]
fn increments_that_race_each_get_their_own_sum() {
    let (db, _dir) = crate::open_with(crate::small().background_threads(true));
    let take = || Vec::from_iter((0..500).map(|_| db.incr_and_get("tickets", 1).unwrap()));
    let mut sums = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(take)).map(|thread| thread.join().unwrap()).concat()
    });
    sums.sort_unstable();
    assert!(sums.into_iter().eq(1..=2000));

    db.put("name", "Ada").unwrap();
    crate::assert_says(db.incr_and_get("name", 1), "counter");
    assert_eq!(db.get("name").unwrap(), Some("Ada".into()));
}

#[test]
fn public_types_keep_their_auto_traits() {
    use std::panic::{RefUnwindSafe, UnwindSafe};

    fn plain<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    fn shared<T: Send + Sync + Unpin>() {}
    fn sent<T: Send + Unpin>() {}

    plain::<(Walk, Commit, Snapshots, Map, Manager<Map>, Error)>();
    plain::<(cobbledb::Options, cobbledb::Stats, cobbledb::SharedBytes)>();
    shared::<(cobbledb::Db, cobbledb::Transaction, cobbledb::Snapshot, cobbledb::store::Composed)>(
    );
    sent::<(cobbledb::Scan<'_>, cobbledb::Cursor<'_>)>();
}
