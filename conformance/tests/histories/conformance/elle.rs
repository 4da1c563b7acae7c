//! A second opinion, from a checker that knows neither our spec nor our timestamps.

use adya::{History, Opts, Report, Valid, Workload};
use cobbledb_conformance::Isolation::{Causal, Serializable, Snapshot};
use cobbledb_conformance::{BuiltIn, Check};

use super::flawed::unisolated;

const TRANSACTIONS: u64 = 1500;

fn export(check: &Check) -> String {
    let mut history = Vec::new();
    check.export_elle(TRANSACTIONS, &mut history).unwrap();
    String::from_utf8(history).unwrap()
}

pub(crate) fn opinion(history: &str, model: &str) -> Report {
    let options = Opts { models: vec![model.into()], ..Opts::default() };
    adya::check(&History::parse(history).unwrap(), Workload::ListAppend, &options)
}

#[test]
fn adya_finds_that_the_database_keeps_its_levels_in_real_time() {
    for (level, model) in
        [(Snapshot, "strong-snapshot-isolation"), (Serializable, "strict-serializable")]
    {
        for seed in 0..4 {
            let history = export(&BuiltIn::Levelled.check(level).seed(seed));
            let count = |kind: &str| history.matches(&format!(r#""type":"{kind}""#)).count() as u64;
            assert_eq!(
                (count("invoke"), count("ok") + count("fail")),
                (TRANSACTIONS, TRANSACTIONS)
            );
            assert!(count("ok") > TRANSACTIONS / 2 && count("fail") > TRANSACTIONS / 20);

            let report = opinion(&history, model);
            assert_eq!(
                report.valid,
                Valid::True,
                "{level}, seed {seed}: {:?}",
                report.anomaly_types
            );
        }
    }
}

fn assert_objects(check: &Check, model: &str, anomaly: &str) {
    let report = opinion(&export(check), model);
    assert_eq!(report.valid, Valid::False);
    assert!(
        report.anomaly_types.iter().any(|found| found == anomaly),
        "{:?}",
        report.anomaly_types
    );
}

#[test]
fn adya_objects_to_the_write_skew_that_snapshot_allows() {
    assert_objects(&BuiltIn::Levelled.check(Snapshot), "serializable", "G2-item");
}

#[test]
fn adya_objects_to_the_lost_appends_that_causal_allows() {
    assert_objects(&BuiltIn::Levelled.check(Causal), "snapshot-isolation", "incompatible-order");
}

#[test]
fn adya_objects_to_a_store_that_shows_uncommitted_updates() {
    assert_objects(&unisolated("flawed"), "read-committed", "G1b");
}

#[test]
fn the_same_seed_gives_the_same_run() {
    let run = |seed| export(&BuiltIn::Map.check(Snapshot).seed(seed));
    assert!(run(1) == run(1) && run(1) != run(2));
}
