//! SIGKILL on the real disk, while several threads commit and the background threads work.
//!
//! The test starts itself again as the victim. Each of the victim's threads prints the number of a
//! commit once that has returned.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, thread};

use cobbledb::{Db, Durability, Isolation, Options, Value};

const VICTIM_DIR: &str = "COBBLEDB_TEST_VICTIM_DIR";
const THREADS: usize = 4;
const KILLS: usize = 6;
/// Each thread keeps its newest rows, and deletes the rest.
const ROWS: i64 = 20;

#[test]
fn sigkill_loses_no_acknowledged_synced_commit() {
    kill_again_and_again(Durability::Sync, 150);
}

#[test]
fn sigkill_loses_no_acknowledged_buffered_commit() {
    kill_again_and_again(Durability::Buffered, 600);
}

fn kill_again_and_again(durability: Durability, most_commits: usize) {
    let options = Options::new().durability(durability).memtable_bytes(16 << 10);
    if let Some(dir) = env::var_os(VICTIM_DIR) {
        let db = Db::open_with(dir, options).unwrap();
        return thread::scope(|scope| {
            for thread in 0..THREADS {
                let db = &db;
                scope.spawn(move || commit_until_killed(db, thread));
            }
        });
    }
    let (dir, mut rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    let mut numbers = [0; THREADS];
    for _ in 0..KILLS {
        run_victim(dir.path(), rng.usize(1..=most_commits), &mut numbers);
        // Reading alone leaves the recovery to the next victim.
        let db = Db::open_with(dir.path(), options.clone().read_only(true)).unwrap();
        audit(&db, &mut numbers);
    }
    let db = Db::open_with(dir.path(), options).unwrap();
    audit(&db, &mut numbers);
    db.verify().unwrap();
}

fn row(thread: usize, number: i64) -> (String, Value) {
    (format!("row/{thread}/{number:010}"), format!("{number}").repeat(40).into())
}

/// Ends only if the test has gone, and with it the pipe.
fn commit_until_killed(db: &Db, thread: usize) -> io::Result<()> {
    let own = format!("number/{thread}");
    loop {
        let mut txn = db.begin_with(Isolation::Causal).unwrap();
        let number = txn.get_counter(&own).unwrap().unwrap_or(0) + 1;
        let (key, value) = row(thread, number);
        txn.put(&own, number).unwrap();
        txn.put(key, value).unwrap();
        txn.delete(row(thread, number - ROWS).0).unwrap();
        txn.incr("total", 1).unwrap();
        txn.commit().unwrap();
        io::stdout().write_all(format!("\nacknowledged {thread} {number}\n").as_bytes())?;
    }
}

/// Kills a victim once it has acknowledged this many commits, and notes each thread's last.
fn run_victim(dir: &Path, commits: usize, numbers: &mut [i64; THREADS]) {
    let mut victim = Command::new(env::current_exe().unwrap())
        .args(["--exact", "--nocapture", thread::current().name().unwrap()])
        .env(VICTIM_DIR, dir)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(victim.stdout.take().unwrap()).lines().map(Result::unwrap);
    let acknowledged = lines.filter_map(|line| {
        let (thread, number) = line.strip_prefix("acknowledged ")?.split_once(' ')?;
        Some((thread.parse::<usize>().ok()?, number.parse().ok()?))
    });
    for (count, (thread, number)) in (1..).zip(acknowledged) {
        numbers[thread] = number;
        if count == commits {
            victim.kill().unwrap();
        }
    }
    assert_eq!(victim.wait().unwrap().signal(), Some(9), "the victim ended by itself");
}

/// Each thread's commits are all there, and at most one more, and each is whole and counts once.
fn audit(db: &Db, numbers: &mut [i64; THREADS]) {
    let snapshot = db.snapshot().unwrap();
    for (thread, number) in numbers.iter_mut().enumerate() {
        let found = snapshot.get_counter(format!("number/{thread}")).unwrap().unwrap_or(0);
        assert!((*number..=*number + 1).contains(&found), "{found} commits for {number}");
        *number = found;
        let due = (1.max(found - ROWS + 1)..=found).map(|number| row(thread, number));
        let due = Vec::from_iter(due.map(|(key, value)| (key.into_bytes(), value)));
        let rows: Result<Vec<_>, _> = snapshot.prefix(format!("row/{thread}/")).collect();
        assert_eq!(rows.unwrap(), due);
    }
    assert_eq!(snapshot.get_counter("total").unwrap(), Some(numbers.iter().sum()));
}
