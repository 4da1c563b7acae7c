//! The scenario files of this repository, on every built-in store.

use std::fs;

use cobbledb_conformance::{BuiltIn, Error, Isolation, Scenario};

use crate::support::{files, path};

#[test]
fn every_scenario_passes_on_every_store_that_has_its_features() {
    let files = files(&path("conformance/scenarios"), "jsonl");
    assert!(files.len() >= 42);
    for path in files {
        let scenario = Scenario::open(&path).unwrap();
        for &store in BuiltIn::ALL {
            match store.check(scenario.isolation.unwrap_or_default()).replay(&scenario) {
                Ok(None) => {}
                Ok(Some(failure)) => panic!("{}: {failure}", path.display()),
                // Only the database itself has every feature.
                Err(Error::Scenario(error))
                    if store != BuiltIn::Levelled
                        && error.cause().contains("lacks the feature") => {}
                Err(error) => panic!("{store}: {error}"),
            }
        }
    }
}

#[test]
fn an_anomaly_fails_on_a_causal_store_exactly_where_its_level_prevents_it_by_refusing() {
    let of = |level: Isolation| {
        files(&path(&format!("conformance/scenarios/anomalies/{level}")), "jsonl")
    };
    for (&level, refusing) in Isolation::ALL.iter().zip([0, 5, 9]) {
        assert_eq!(of(level).len(), 14);
        let mut failed = 0;
        for path in of(level) {
            let scenario = Scenario::open(&path).unwrap();
            assert_eq!(scenario.isolation, Some(level), "{}", path.display());
            let failure = BuiltIn::Map.check(Isolation::Causal).replay(&scenario).unwrap();
            let refuses = fs::read_to_string(&path).unwrap().contains(r#""expect":"conflict""#);
            assert_eq!(failure.is_some(), refuses, "{}", path.display());
            failed += u32::from(refuses);
        }
        assert_eq!(failed, refusing, "{level}");
    }
}
