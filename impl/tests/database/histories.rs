//! Overlapping transactions on three keys, judged by the spec. It is quick enough to run on every
//! mutant.

use cobbledb::{Db, Error, Isolation, Transaction, internal::Shape};
use cobbledb_spec::{self as spec, Effect, KeyRange, Op, Outcome, Trace};
use fastrand::Rng;

use crate::{copy_of, entries, open_with, small};

const KEYS: [&[u8]; 3] = [b"a", b"b", b"c"];

struct Running {
    txn: Transaction,
    record: spec::Transaction,
}

impl Running {
    fn new(txn: Transaction, isolation: Isolation) -> Self {
        let record =
            spec::Transaction::new(0, isolation, txn.timestamp(), Vec::new(), Outcome::Aborted);
        Self { txn, record }
    }

    fn update(&mut self, rng: &mut Rng) {
        let (key, n) = (KEYS[rng.usize(..3)], rng.i64(1..1000));
        let (effect, done) = match rng.u8(..10) {
            0 => (Effect::DELETE, self.txn.delete(key)),
            1 => (Effect::assign(vec![7; n as usize]), self.txn.put(key, vec![7; n as usize])),
            2 | 3 => (Effect::assign(n), self.txn.put(key, n)),
            _ => (Effect::Incr(n), self.txn.incr(key, n)),
        };
        done.unwrap();
        self.record.ops.push(Op::Update(key.to_vec(), effect));
    }

    fn get(&mut self, trace: &Trace, key: &[u8]) {
        let value = self.txn.get(key).unwrap();
        assert_eq!(value, trace.value_due(&self.record, usize::MAX, key), "{trace:?}");
        self.record.ops.push(Op::Get(key.to_vec(), value));
    }

    fn scan(&mut self, trace: &Trace, range: KeyRange) {
        let read = entries(self.txn.range(range.clone()));
        assert_eq!(read, trace.entries_due(&self.record, usize::MAX, &range), "{trace:?}");
        self.record.ops.push(Op::Scan(range, read));
    }

    fn commit(mut self, trace: &mut Trace) {
        let committed = self.txn.commit();
        assert_eq!(matches!(committed, Err(Error::Conflict)), trace.refuses(&self.record));
        if let Ok(ct @ Some(_)) = committed {
            self.record.outcome = Outcome::Committed(ct);
            trace.transactions.push(self.record);
        }
    }
}

fn audit(db: &Db, trace: &Trace) {
    Running::new(db.begin().unwrap(), Isolation::Snapshot).scan(trace, KeyRange::default());
}

#[test]
fn reads_and_refusals_are_the_specs_through_flushes_compactions_and_recovery() {
    for seed in 0..150 {
        let rng = &mut Rng::with_seed(seed);
        let shape = Shape { live_pairs: 3, base_bytes: 64, checkpoint_bytes: 1, ..small().shape() };
        let options = small().with_shape(shape).memtable_bytes(1 << rng.u8(8..13));
        let (db, dir) = open_with(options.clone());
        let (mut trace, mut running) = (Trace::default(), Vec::<Running>::new());
        for _ in 0..70 {
            let level = Isolation::ALL[rng.usize(..6).saturating_sub(3)];
            let chosen = rng.usize(..running.len().max(1));
            match rng.u8(..20) {
                0 => db.flush().unwrap(),
                1 if rng.bool() => db.compact().unwrap(),
                2..=4 => running.push(Running::new(db.begin_with(level).unwrap(), level)),
                5..=9 => {
                    let mut quick = Running::new(db.begin_with(level).unwrap(), level);
                    quick.update(rng);
                    quick.commit(&mut trace);
                }
                _ if running.is_empty() => audit(&db, &trace),
                10 => {
                    let twin = db.begin_at(running[chosen].txn.timestamp(), level).unwrap();
                    running.push(Running::new(twin, level));
                }
                11 | 12 => running[chosen].get(&trace, KEYS[rng.usize(..3)]),
                13 => running[chosen].scan(&trace, KeyRange::prefix(KEYS[rng.usize(..3)])),
                14 => running[chosen].update(rng),
                _ => {
                    running[chosen].update(rng);
                    running.swap_remove(chosen).commit(&mut trace);
                }
            }
        }
        audit(&db, &trace);
        audit(&Db::open_with(copy_of(dir.path()).path(), options).unwrap(), &trace);
    }
}
