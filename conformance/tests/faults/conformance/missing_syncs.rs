//! With any one kind of sync made a no-op, power loss finds a violation.

use std::time::Duration;

use cobbledb_conformance::sim::SyncKind;
use cobbledb_conformance::{BuiltIn, Campaign, Check, Isolation, Proposition, Scenario};

use crate::under;

const LEVEL: Isolation = Isolation::Snapshot;

fn without(kind: SyncKind, store: BuiltIn) -> Check {
    let check = store.check_mounted(LEVEL, 1, move |disk| {
        disk.ignore_syncs(kind);
        disk.fs()
    });
    under(Campaign::PowerLoss, check).cases(50)
}

#[test]
fn each_kind_of_sync_that_a_store_makes_is_missed_when_it_is_left_out() {
    use SyncKind::{Directory, Log, Temporary};
    for (store, kinds) in [
        (BuiltIn::Levelled, SyncKind::ALL),
        (BuiltIn::PersistentJournal, &[Log, Temporary, Directory]),
        (BuiltIn::WalMemtable, &[Log, Temporary, Directory]),
        (BuiltIn::PersistentMap, &[Temporary, Directory]),
    ] {
        for &kind in kinds {
            let summary = without(kind, store).shrink_time(Duration::ZERO).run().unwrap();
            let topic = summary.failures.first().and_then(|f| f.proposition()).map(|p| p.topic());
            assert_eq!(topic, Some("recovery"), "without {kind:?}: {summary}");
        }
    }
}

#[test]
fn a_counterexample_is_shrunk_and_replays_from_its_file() {
    let check = without(SyncKind::Checkpoint, BuiltIn::Levelled);
    let mut failure = check.run().unwrap().failures.remove(0);
    assert_eq!(failure.proposition(), Some(Proposition::ManifestNamesOnlySyncedFiles));
    assert!(failure.scenario().steps.len() <= 4, "{failure}");
    assert!(failure.summary().starts_with("the power fails "), "{failure}");

    let dir = tempfile::tempdir().unwrap();
    let scenario = Scenario::open(failure.save(dir.path(), 1).unwrap()).unwrap();
    assert_eq!(scenario.faults, Some(Campaign::PowerLoss));
    assert_eq!(check.replay(&scenario).unwrap().unwrap().summary(), failure.summary());
    assert!(BuiltIn::Levelled.check(LEVEL).replay(&scenario).unwrap().is_none());
}

#[test]
fn what_some_of_the_faults_find_all_of_them_find_too() {
    let sparse = BuiltIn::Levelled.check_mounted(LEVEL, 31, |disk| {
        disk.ignore_syncs(SyncKind::Manifest);
        disk.fs()
    });
    let sparse = under(Campaign::PowerLoss, sparse).shrink_time(Duration::ZERO);
    let found = sparse.run().unwrap().failures.remove(0);
    let whole = without(SyncKind::Manifest, BuiltIn::Levelled);
    assert!(whole.replay(found.scenario()).unwrap().is_some());
}

#[test]
fn a_campaign_that_cannot_be_run_is_an_error_and_no_pass() {
    let read = |name| {
        let file = format!(r#"{{"op":"scenario","faults":"{name}"}}"#);
        Scenario::read("case", file.as_bytes())
    };
    let error = BuiltIn::Map.check(LEVEL).replay(&read("damage").unwrap()).unwrap_err();
    assert_eq!(error.to_string(), "case: the campaign `damage` does not apply to map");
    let error = read("flood").unwrap_err().to_string();
    assert!(error.starts_with("case:1: there is no campaign \"flood\""), "{error}");
}
