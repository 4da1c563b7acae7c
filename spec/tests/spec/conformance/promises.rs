//! What the machine allows a program that makes the promises about the disk.

use cobbledb_spec::machine::{self, Answer, Crash, Durability, Event, Request, Terms};
use cobbledb_spec::{Effect, KeyRange, Op, Trace};

fn terms(durability: Durability) -> Terms {
    Terms { durability, lazy_restarts: true, vague_errors: true, ..Terms::default() }
}

/// Whether some trace fits these words. Each letter is a key, which a commit puts and a read finds.
///
/// | `ab` | `ab!` | `ab?` | `read:ab` | `open:ab` |
/// |---|---|---|---|---|
/// | a commit | one that fails | one cut short by a kill | a scan | an open |
fn allows(durability: Durability, words: &str) -> bool {
    let entries = |keys: &str| keys.bytes().map(|key| (vec![key], "v".into())).collect();
    let mut events = Vec::<Event>::new();
    for (txn, word) in (1..).zip(words.split(' ')) {
        let begin = Request::Begin { txn, isolation: None, snapshot_of: None };
        match word.split_once(':').unwrap_or((word, "")) {
            ("fault", _) => events.push(Event::Fault),
            ("power", _) => events.push(Event::Crash(Crash::PowerLoss)),
            ("sync", _) => events.push(Request::Sync.into()),
            ("close", _) => events.push(Request::Close.into()),
            ("open", keys) => events.push(Request::Open(Some(entries(keys))).into()),
            ("read", keys) => {
                let scan = Request::Op(txn, Op::Scan(KeyRange::default(), entries(keys)));
                events.extend([begin, scan, Request::Abort(txn)].map(Event::from));
            }
            _ => {
                let put = |key| Request::Op(txn, Op::Update(vec![key], Effect::assign("v")));
                let puts = word.bytes().filter(u8::is_ascii_lowercase).map(put);
                events.extend([begin].into_iter().chain(puts).map(Event::from));
                events.extend(word.ends_with('?').then_some(Event::Crash(Crash::Kill)));
                let answer = match word.chars().last() {
                    Some('!') => Answer::Failed,
                    Some('?') => Answer::Unknown,
                    _ => Answer::Done,
                };
                events.push(Event::Call(Request::Commit(txn), answer));
            }
        }
    }
    machine::run::<Trace>(terms(durability), &events).is_ok()
}

#[track_caller]
fn assert_verdicts(durability: Durability, allowed: &[&str], forbidden: &[&str]) {
    allowed.iter().for_each(|words| assert!(allows(durability, words), "{words}"));
    forbidden.iter().for_each(|words| assert!(!allows(durability, words), "{words}"));
}

#[test]
fn a_store_that_survives_power_loss_owes_only_what_it_acknowledged() {
    let allowed = ["a power open:a", "a bc? power open:abc", "a b? open:ab power open:a"];
    let forbidden = ["a power open:", "a bc? power open:ab", "a? open:a b power open:b"];
    assert_verdicts(Durability::Synced, &allowed, &forbidden);
}

#[test]
fn a_prefix_must_hold_what_came_before_a_sync_but_not_before_a_close() {
    let allowed = ["a b power open:", "a sync b power open:a", "a close open:a power open:"];
    let forbidden = ["a b power open:b", "a sync b power open:", "a close open:"];
    assert_verdicts(Durability::Buffered, &allowed, &forbidden);
}

#[test]
fn a_commit_that_failed_is_there_whole_or_not_at_all_and_may_show_late() {
    let allowed = [
        "fault ab! read: c read:c close open:c",
        "fault ab! read: c read:c close open:abc",
        "fault ab! read: read:ab close open:ab",
        "fault a! b! read:b close open:ab",
        "fault a! read:a power open:",
    ];
    let forbidden = [
        "a!",
        "fault close open: a!",
        "fault ab! read:a",
        "fault ab! close open:b",
        "fault a! read:a read:",
        "fault a! read:a close open:",
        "fault a! close open: close open:a",
        "fault a! b close open:a",
    ];
    assert_verdicts(Durability::Synced, &allowed, &forbidden);
}
