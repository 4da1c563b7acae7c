//! Mirrors that fire at a faulty store, or at a caller that breaks a store's contract.

use cobbledb::{
    Isolation, Result, Timestamp,
    store::{
        Commit, Composed, Cursor, Direction, Effect, Journal, KeyRange, Map, Snapshots, Store,
        TxnId, Version, Walk, Window,
    },
    txn::Manager,
};

/// Forgets every commit, and gives increments at these timestamps for any key.
struct Faulty(&'static [u64]);

impl Store for Faulty {
    fn commit(&self, _: &[Commit], _: &Snapshots) -> Result<()> {
        Ok(())
    }

    fn lookup(&self, _: &[u8], walk: &mut Walk) -> Result<()> {
        self.0.iter().all(|&ct| walk.feed(&Version::new(ct, ct, Effect::Incr(1))));
        Ok(())
    }

    fn scan(&self, _: &KeyRange, _: Direction, _: Window) -> Result<Box<dyn Cursor + '_>> {
        Ok(Box::new(Faulty(self.0)))
    }

    fn high(&self) -> Timestamp {
        Timestamp(10)
    }
}

/// It never leaves its first key.
impl Cursor for Faulty {
    fn advance(&mut self) -> Result<bool> {
        Ok(true)
    }

    fn key(&self) -> &[u8] {
        b"k"
    }

    fn feed(&mut self, walk: &mut Walk) -> Result<()> {
        self.lookup(b"k", walk)
    }
}

fn commit(store: &dyn Store, st: u64) {
    let commit = Commit::new(TxnId(1), Timestamp(st), Timestamp(1), [("k", Effect::Incr(1))]);
    store.commit(&[commit], &Snapshots::all(Timestamp(1))).unwrap();
}

macro_rules! fires {
    ($($name:ident: $message:literal $story:block)*) => {$(
        #[test]
        #[should_panic = $message]
        fn $name() $story
    )*};
}

fires! {
    at_a_store_that_repeats_a_version: "merge_is_idempotent is broken" {
        Faulty(&[2, 2]).read(b"k", Timestamp(5)).unwrap();
    }
    at_a_store_whose_versions_are_out_of_order: "versions_get_older_going_down is broken" {
        Faulty(&[2, 3]).read(b"k", Timestamp(5)).unwrap();
    }
    at_a_cursor_that_repeats_a_key: "scans_are_ordered is broken" {
        let txn = Manager::new(Faulty(&[2])).begin(Isolation::Causal).unwrap();
        txn.scan(KeyRange::default()).nth(1);
    }
    at_a_ministore_that_forgets: "overlapping_ministores_agree is broken" {
        let halves: [Box<dyn Store>; 2] = [Box::new(Map::new()), Box::new(Faulty(&[]))];
        commit(&Composed::new(halves.map(|half| (Window::ALL, half))).unwrap(), 1);
    }
    at_a_commit_before_its_snapshot: "snapshot_precedes_commit is broken" {
        commit(&Map::new(), 2);
    }
    at_an_end_without_a_begin: "transaction_is_well_formed is broken" {
        Journal::new().abort(TxnId(1)).unwrap();
    }
    at_a_commit_of_updates_that_were_never_announced: "commits_are_atomic is broken" {
        commit(&Journal::new(), 1);
    }
    at_an_abort_after_the_commit: "aborted_effects_are_invisible is broken" {
        let journal = Journal::new();
        journal.begin(TxnId(1), Timestamp(1)).unwrap();
        journal.update(TxnId(1), b"k", &Effect::Incr(1)).unwrap();
        commit(&journal, 1);
        journal.abort(TxnId(1)).unwrap();
    }
}
