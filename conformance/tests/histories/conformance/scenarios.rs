//! The scenario files of this repository, on every built-in store.

use std::fs;
use std::path::{Path, PathBuf};

use cobbledb_conformance::{BuiltIn, Error, Isolation, Scenario};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("scenarios")
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::from_iter(fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()));
    paths.sort();
    let paths =
        paths.into_iter().flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] });
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "jsonl")).collect()
}

#[test]
fn every_scenario_passes_on_every_store_that_has_its_features() {
    let files = files(&root());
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
    let of = |level: Isolation| files(&root().join("anomalies").join(level.name()));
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
