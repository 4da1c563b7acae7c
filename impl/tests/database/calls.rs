//! What a manager asks of its store, and when.

use std::{
    mem,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use cobbledb::{
    Isolation, Result, Timestamp,
    store::*,
    txn::{Coordinator, Manager},
};

use crate::assert_says;

/// A map that notes each call, and can run something at the end of its next lookup.
#[derive(Default)]
pub(crate) struct Spy {
    map: Map,
    steps: AtomicUsize,
    calls: Mutex<Vec<String>>,
    pub(crate) after_lookup: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Spy {
    fn note(&self, call: String) -> Result<()> {
        self.calls.lock().unwrap().push(call);
        Ok(())
    }

    /// How many keys its cursors have moved over since this was last asked.
    pub(crate) fn take_steps(&self) -> usize {
        self.steps.swap(0, Relaxed)
    }

    fn take(&self) -> String {
        mem::take(&mut *self.calls.lock().unwrap()).join(", ")
    }
}

struct Counted<'a>(Box<dyn Cursor + 'a>, &'a AtomicUsize);

impl Cursor for Counted<'_> {
    fn advance(&mut self) -> Result<bool> {
        self.1.fetch_add(1, Relaxed);
        self.0.advance()
    }

    fn key(&self) -> &[u8] {
        self.0.key()
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        self.0.feed(walk)
    }
}

impl Store for Spy {
    fn begin(&self, txn: TxnId, _: Timestamp) -> Result<()> {
        self.note(format!("begin {}", txn.0))
    }

    fn abort(&self, txn: TxnId) -> Result<()> {
        self.note(format!("abort {}", txn.0))
    }

    fn commit(&self, group: &[Commit], kept: &Snapshots) -> Result<()> {
        self.note(format!("commit [{},{}]", group[0].st(), group[0].ct()))?;
        self.map.commit(group, kept)
    }

    fn lookup(&self, key: &[u8], walk: &mut Walk) -> Result<()> {
        self.map.lookup(key, walk)?;
        let hook = self.after_lookup.lock().unwrap().take();
        hook.into_iter().for_each(|hook| hook());
        self.note("lookup".to_owned())
    }

    fn scan(
        &self,
        range: &KeyRange,
        direction: Direction,
        window: Window,
    ) -> Result<Box<dyn Cursor + '_>> {
        Ok(Box::new(Counted(self.map.scan(range, direction, window)?, &self.steps)))
    }
}

fn updating(manager: &Manager<Spy>, isolation: Isolation, key: &[u8]) -> Coordinator<Spy> {
    let mut txn = manager.begin(isolation).unwrap();
    txn.update(key, Effect::DELETE).unwrap();
    txn
}

#[test]
fn every_transaction_ends_once_and_only_a_causal_one_keeps_its_snapshot() {
    let manager = Manager::new(Spy::default());
    let [first, refused, causal] = [Isolation::Snapshot, Isolation::Snapshot, Isolation::Causal]
        .map(|level| updating(&manager, level, b"a"));
    let (other, aborted) = (
        updating(&manager, Isolation::Snapshot, b"b"),
        updating(&manager, Isolation::Causal, b"c"),
    );
    manager.store().take();

    first.commit().unwrap();
    assert_says(refused.commit(), "conflicts");
    causal.commit().unwrap();
    other.commit().unwrap();
    aborted.abort();
    manager.begin(Isolation::Causal).unwrap().commit().unwrap();
    assert_eq!(
        manager.store().take(),
        "commit [1,1], abort 2, commit [1,2], commit [3,3], abort 5, begin 6, abort 6"
    );
}

#[test]
fn validation_asks_the_store_only_about_commits_that_the_queue_has_let_go() {
    let manager = Manager::new(Spy::default());
    let asks_after = |commits, bytes| {
        let txn = updating(&manager, Isolation::Snapshot, b"a");
        (0..commits).for_each(|_| manager.apply(b"b", Effect::assign(vec![0; bytes])).unwrap());
        manager.store().take();
        txn.commit().unwrap();
        manager.store().take().contains("lookup")
    };
    let most = (256 << 10) - 65;
    let cases = [(8, 0), (9, 0), (1, most), (1, most + 1), (8, 0), (3, most / 2)];
    assert_eq!(
        cases.map(|(commits, bytes)| asks_after(commits, bytes)),
        [false, true, false, true, false, true]
    );
}

#[test]
fn a_commit_that_lands_while_the_store_is_asked_still_wins() {
    let manager = Manager::new(Spy::default());
    let crowd_out = |manager: &Manager<Spy>| {
        (0..20).for_each(|_| manager.apply(b"b", Effect::Incr(1)).unwrap())
    };
    let txn = updating(&manager, Isolation::Snapshot, b"a");
    crowd_out(&manager);
    let rival = manager.clone();
    *manager.store().after_lookup.lock().unwrap() = Some(Box::new(move || {
        rival.apply(b"a", Effect::Incr(1)).unwrap();
        crowd_out(&rival);
    }));
    assert_says(txn.commit(), "conflicts");

    // The queue has stopped holding commits for it.
    let txn = updating(&manager, Isolation::Snapshot, b"a");
    crowd_out(&manager);
    manager.store().take();
    txn.commit().unwrap();
    assert!(manager.store().take().contains("lookup"));
}

#[test]
fn a_closed_manager_hands_its_store_no_commit() {
    let manager = Manager::new(Spy::default());
    let txn = updating(&manager, Isolation::Causal, b"a");
    manager.flush().and(manager.compact()).and(manager.close()).unwrap();
    assert_says(txn.commit(), "closed");
    assert_eq!(manager.store().take(), "begin 1, abort 1");
}

#[test]
fn everything_can_be_shown_for_debugging() {
    let (db, dir) = crate::open();
    let txn = db.begin().unwrap();
    let composed = Composed::new([(Window::ALL, Box::new(Map::new()) as Box<dyn Store>)]).unwrap();
    let shown = format!("{db:?} {txn:?} {:?} {composed:?} {:?}", txn.range(..), Journal::new());
    for word in
        [dir.path().to_str().unwrap(), "isolation: Snapshot", "Scan", "windows", "entries: 0"]
    {
        assert!(shown.contains(word), "{shown}");
    }
}
