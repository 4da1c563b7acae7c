//! A full disk, or an error that passes, stops writing only for as long as it lasts.

use std::{
    collections::BTreeMap,
    sync::{Mutex, mpsc},
    thread,
};

use cobbledb::{Db, Durability, Error, Options, Value};
use cobbledb_conformance::sim::{Disk, Fault, Op};

const MIB: u64 = 1 << 20;

type Contents = BTreeMap<Vec<u8>, Value>;

fn options(memtable_bytes: u64) -> Options {
    let options = Options::new().durability(Durability::Buffered).background_threads(false);
    options.memtable_bytes(memtable_bytes as usize)
}

fn open(disk: &Disk, options: &Options) -> Db {
    Db::open_with(disk.location("/db"), options.clone()).unwrap()
}

fn contents(db: &Db) -> Contents {
    db.snapshot().unwrap().range(..).map(Result::unwrap).collect()
}

/// Random keys, with values that do not compress.
fn entries(seed: u64) -> impl Iterator<Item = (Vec<u8>, Value)> {
    let mut rng = fastrand::Rng::with_seed(seed);
    std::iter::repeat_with(move || {
        let mut value = vec![0; 4000];
        rng.fill(&mut value);
        (value[..8].to_vec(), value.into())
    })
}

/// Puts entries until one is refused, which must be for want of space. Gives those that were taken.
fn fill(db: &Db, seed: u64) -> Contents {
    let put = |(key, value): &(Vec<u8>, Value)| match db.put(key, value.clone()) {
        Ok(()) => true,
        Err(Error::Stopped(cause)) if matches!(*cause, Error::Io { .. }) => false,
        Err(error) => panic!("{error}"),
    };
    entries(seed).take_while(put).collect()
}

/// Each memtable size, on a disk of 8 MiB that tells its free space and on one that does not.
fn each_setting(test: impl Fn(&Disk, &Options, bool)) {
    for (memtable_bytes, tells) in [(5 * MIB, true), (5 * MIB, false), (MIB, true), (MIB, false)] {
        println!("memtables of {memtable_bytes} bytes; the disk tells its free space: {tells}");
        let disk = Disk::new(memtable_bytes);
        disk.set_capacity(8 * MIB);
        if !tells {
            disk.hide_free_space();
        }
        test(&disk, &options(memtable_bytes), tells);
    }
}

#[test]
fn writing_goes_on_once_there_is_room_and_the_refused_commit_never_shows() {
    each_setting(|disk, options, _| {
        let db = open(disk, options);
        let mut due = fill(&db, 1);
        assert!(due.len() > 1500, "{}", due.len());
        db.health().unwrap_err();

        disk.set_capacity(40 * MIB);
        due.insert(b"later".to_vec(), 1.into());
        db.put("later", 1).unwrap();
        db.sync().unwrap();
        assert!(contents(&open(&disk.fork(1), options)) == due);
        db.flush().unwrap();
        db.health().unwrap();
        disk.lose_power();
        assert!(contents(&open(disk, options)) == due);
    });
}

#[test]
fn a_full_disk_is_backed_up_and_opens_with_little_room() {
    each_setting(|disk, options, _| {
        let db = open(disk, options);
        let mut due = fill(&db, 1);
        disk.set_capacity(disk.used_bytes());
        let elsewhere = Disk::new(0);
        db.backup(elsewhere.location("/db")).unwrap();
        assert!(contents(&open(&elsewhere, options)) == due);
        db.close().unwrap();

        let (reader, elsewhere) = (open(disk, &options.clone().read_only(true)), Disk::new(0));
        reader.backup(elsewhere.location("/db")).unwrap();
        assert!(contents(&open(&elsewhere, options)) == due);
        drop(reader);

        disk.set_capacity(disk.used_bytes() + 3 * MIB / 4);
        for round in 0..3 {
            let db = open(disk, options);
            db.put("round", round).unwrap();
            db.sync().unwrap();
            due.insert(b"round".to_vec(), round.into());
            disk.lose_power();
        }
        let db = open(disk, options);
        db.verify().unwrap();
        assert!(contents(&db) == due);
    });
}

#[test]
fn deleting_is_a_way_out() {
    each_setting(|disk, options, tells| {
        let db = open(disk, options);
        let mut due = fill(&db, 1);
        // Where it could not keep room for deletes, it needs a little, and only whole files can go.
        disk.set_capacity(8 * MIB + if tells { 0 } else { MIB / 4 });
        let doomed = Vec::from_iter(due.keys().step_by(if tells { 2 } else { 1 }).cloned());
        doomed.iter().for_each(|key| (due.remove(key), db.delete(key).unwrap()).1);

        let more = fill(&db, 2);
        let least = if tells { doomed.len() * 3 / 4 } else { doomed.len() / 2 };
        assert!(more.len() > least, "{} for {}", more.len(), doomed.len());
        due.extend(more);
        db.sync().unwrap();
        disk.lose_power();
        disk.set_capacity(9 * MIB);
        assert!(contents(&open(disk, options)) == due);
    });
}

#[test]
fn deletes_are_taken_and_compact_frees_space_without_room_for_a_second_copy() {
    each_setting(|disk, _, _| {
        let options = options(MIB / 2);
        let (db, mut due) = (open(disk, &options), Contents::from_iter(entries(1).take(1400)));
        entries(1).take(1400).for_each(|(key, value)| db.put(key, value).unwrap());
        db.close().unwrap();

        let (db, before) = (open(disk, &options), disk.used_bytes());
        disk.set_capacity(before + 2 * MIB);
        let doomed = Vec::from_iter(due.keys().step_by(3).cloned());
        doomed.iter().for_each(|key| (due.remove(key), db.delete(key).unwrap()).1);
        db.compact().unwrap();
        assert!(disk.used_bytes() < before * 3 / 4, "{} of {before}", disk.used_bytes());
        assert!(contents(&db) == due);
    });
}

#[test]
fn a_log_that_stays_is_written_again_where_its_sync_had_failed() {
    for seed in 0..10 {
        let (disk, options) = (Disk::new(seed), options(5 * MIB));
        let db = open(&disk, &options);
        entries(1).take(50).for_each(|(key, value)| db.put(key, value).unwrap());
        disk.schedule(disk.counts().calls, Fault::Fail);
        db.sync().unwrap_err();
        assert!(db.put("a", 1).unwrap_err().to_string().contains("until it is reopened"));
        disk.kill();

        disk.set_capacity(disk.used_bytes() + 100_000);
        let db = open(&disk, &options);
        assert_eq!(db.stats().live.ministores.len(), 1);
        db.put("a", 1).and_then(|()| db.sync()).unwrap();
        disk.lose_power();
        assert_eq!(contents(&open(&disk, &options)).len(), 51);
    }
}

#[test]
fn after_any_failed_call_but_a_sync_of_a_log_writing_goes_on() {
    let options = options(8 << 10).durability(Durability::Sync);
    let run = |disk: &Disk, db: &Db| {
        let taken = entries(1).take(16).filter(|(key, value)| db.put(key, value.clone()).is_ok());
        (Contents::from_iter(taken), disk.counts().calls)
    };
    let rehearsal = Disk::new(0);
    let db = open(&rehearsal, &options);
    let (first, (_, last)) = (rehearsal.counts().calls, run(&rehearsal, &db));
    for call in first..last {
        let (disk, (sender, failed)) = (Disk::new(call), mpsc::channel());
        let db = open(&disk, &options);
        disk.schedule(call, Fault::Fail);
        disk.before_each_call(move |_, made| {
            let is_log_sync = made.op == Op::Sync && made.path.extension() == Some("wal".as_ref());
            (made.number == call).then(|| sender.send(is_log_sync));
        });
        let (due, _) = run(&disk, &db);
        if failed.recv().unwrap() {
            assert!(matches!(db.put("a", 1), Err(Error::Stopped(_))), "call {call}");
            continue;
        }
        assert!(due.len() >= 15 && contents(&db) == due, "call {call}");
        db.put("a", 1).and_then(|()| db.delete("a")).unwrap();
        db.compact().and_then(|()| db.health()).and_then(|()| db.verify()).unwrap();
        assert!(disk.files().len() <= 4, "call {call} leaves files behind");
        disk.lose_power();
        assert!(contents(&open(&disk, &options)) == due, "call {call}");
    }
}

#[test]
fn commits_go_on_while_a_compaction_or_a_sync_is_stuck() {
    let disk = Disk::new(0);
    let db = open(&disk, &options(8 * MIB));
    entries(1).take(500).for_each(|(key, value)| db.put(key, value).unwrap());
    db.close().unwrap();
    let db = open(&disk, &options(16 << 10).background_threads(true));

    type Call = fn(&Db) -> cobbledb::Result<()>;
    let calls: [(Call, Op, usize); 2] = [(Db::compact, Op::Create, 150), (Db::sync, Op::Sync, 0)];
    for (call, op, puts) in calls {
        db.put("small", 0).unwrap();
        let ((stick, stuck), (free, freed)) = (mpsc::channel(), mpsc::channel::<()>());
        let freed = Mutex::new(freed);
        disk.before_each_call(move |_, made| {
            if thread::current().name() == Some("stuck") && made.op == op {
                let _ = (stick.send(()), freed.lock().unwrap().recv());
            }
        });
        thread::scope(|scope| {
            let named = thread::Builder::new().name("stuck".to_owned());
            named.spawn_scoped(scope, || call(&db).unwrap()).unwrap();
            stuck.recv().unwrap();
            // These are twice as many memtables as L0 may have checkpoints.
            entries(2).take(puts).for_each(|(key, value)| db.put(key, value).unwrap());
            db.put("small", 1).unwrap();
            drop(free);
        });
        db.flush().unwrap();
    }
    assert_eq!(contents(&db).len(), 651);
}

#[test]
fn an_error_says_truly_whether_it_takes_a_reopen() {
    let mut seen = [false; 2];
    for seed in 0..40 {
        let disk = Disk::new(seed);
        let db = open(&disk, &options(MIB).durability(Durability::Sync));
        db.put("a", 1).unwrap();
        disk.before_each_call(|disk, call| {
            if call.op == Op::Write {
                disk.schedule(call.number, Fault::Fail);
            }
        });
        db.put("b", 1).unwrap_err();
        db.tick();
        let says_for_now = db.health().unwrap_err().to_string().contains("for now");
        disk.before_each_call(|_, _| ());
        match db.put("c", 1) {
            Ok(()) => assert!(says_for_now && db.get("b").unwrap().is_none(), "seed {seed}"),
            Err(error) => assert!(!says_for_now && error.to_string().contains("reopened")),
        }
        seen[usize::from(says_for_now)] = true;
    }
    assert_eq!(seen, [true; 2]);
}
