//! Real threads on the real disk. The seed fixes the scripts, and the machine picks the schedule.

use std::thread;

use cobbledb::{
    Db, Durability, Error, Isolation, Result, Timestamp, env::Location, internal::Native,
};
use fastrand::Rng;

use crate::{
    common::levelled::{DB, LevelledBackend, recover},
    common::{
        Reached, Verdict,
        clients::Clients,
        script::{Action, scan, transact},
    },
    random::search::seeds,
    random::simulation::MIXES,
    random::workload::{Settings, Workload},
};

const MAX_WORKERS: u64 = 20;
const ACTIONS: usize = 4_000;

fn run(seed: u64) -> Verdict<Reached> {
    let rng = &mut Rng::with_seed(seed);
    let workers = 1 + (seed % MAX_WORKERS) as usize;
    let levels = MIXES[(seed + seed / MAX_WORKERS) as usize % MIXES.len()];
    let (dir, mut settings) = (tempfile::tempdir().unwrap(), Settings::tiny(rng, 150));
    if rng.bool() {
        // Enough for a memtable of several shards. The log's size still rotates it.
        settings.options = settings.options.memtable_bytes(8 << 20);
    }
    let root = Location::from(dir.path());
    let backend = LevelledBackend::<Native>::open(root.clone(), None, settings.options);
    let is_synced = settings.durability == Durability::Sync;
    let clients = Clients::<Native>::new(
        backend.store.clone(),
        backend.clone(),
        settings.retention,
        is_synced,
    );

    let keys = [6, 60][rng.usize(..2)];
    let mut workload = Workload::new(rng, levels, keys, 4);
    // A commit that syncs waits for the disk, however long that takes.
    let actions = if is_synced { ACTIONS / 8 } else { ACTIONS };
    clients.race(&(0..workers).map(|_| workload.script(actions / workers)).collect());
    clients.alone(&[transact(levels[0], [scan()]), Action::Close]);

    let history = clients.take_history();
    history.judge_recovery(&recover(root.join(DB))?, Timestamp::MAX)?;
    backend.judge_backups(&root, &history)?;
    let mut reached = backend.reached();
    reached.add(history.reached);
    Ok(reached)
}

#[test]
fn histories_of_1_to_20_workers_conform() {
    let mut reached = Reached::default();
    // Several at once, because each spends most of its time waiting for the disk.
    for seeds in Vec::from_iter(seeds(MAX_WORKERS)).chunks(5) {
        thread::scope(|scope| {
            let runs = seeds.iter().map(|&seed| (seed, scope.spawn(move || run(seed))));
            for (seed, run) in Vec::from_iter(runs) {
                let verdict = run.join().unwrap_or_else(|_| Err("a thread panicked".into()));
                reached
                    .add(verdict.unwrap_or_else(|failure| panic!("{failure}\nwith seed {seed}")));
            }
        });
    }
    println!("{reached:#?}");
    // Only what the scripts bring about under any schedule.
    reached.expect(&["refusal", "old snapshot", "rotation and flush", "compaction", "backup"]);
}

/// Through `Db` alone: its retry loop, its one-call forms, and a close under the other handles.
#[test]
fn retried_transfers_and_blind_increments_add_up_across_a_close() -> Result<()> {
    const WORKERS: i64 = 8;
    const ROUNDS: i64 = 60;
    let dir = tempfile::tempdir().unwrap();
    let options = Settings::tiny(&mut Rng::with_seed(1), 100).options.background_threads(true);
    let db = Db::open_with(dir.path(), options.clone())?;

    let round = |db: &Db, done: &mut [i64; 2]| {
        db.transact_with(Isolation::Serializable, |txn| {
            let (from, to) = (txn.get_counter("from")?, txn.get_counter("to")?);
            assert_eq!(from.unwrap_or(0) + to.unwrap_or(0), 0);
            txn.put("from", from.unwrap_or(0) - 1)?;
            txn.incr("to", 1)
        })?;
        done[0] += 1;
        db.incr("visits", 1)?;
        done[1] += 1;
        assert!(db.get_counter("visits")? >= Some(done[1]));
        Ok(())
    };
    let work = |db: Db| {
        let mut done = [0; 2];
        match (0..ROUNDS).try_for_each(|_| round(&db, &mut done)) {
            Ok(()) => db.close().unwrap(),
            Err(error) => assert!(matches!(error, Error::Closed), "{error}"),
        }
        done
    };
    let done = thread::scope(|scope| {
        let workers = Vec::from_iter((0..WORKERS).map(|_| scope.spawn(|| work(db.clone()))));
        Vec::from_iter(workers.into_iter().map(|worker| worker.join().unwrap()))
    });

    let [transfers, visits] = [0, 1].map(|kind| done.iter().map(|done| done[kind]).sum::<i64>());
    assert!(visits >= ROUNDS);
    let db = Db::open_with(dir.path(), options)?;
    assert_eq!(db.get_counter("from")?, Some(-transfers));
    assert_eq!(db.get_counter("to")?, Some(transfers));
    assert_eq!(db.get_counter("visits")?, Some(visits));
    Ok(())
}
