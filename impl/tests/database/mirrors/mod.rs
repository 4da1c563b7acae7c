//! Each mirror can fire, and a database evaluates each.
//!
//! Some fire at a faulty collaborator or at forged input. All fire at a fault in the engine:
//! `.ci/mutants mirrors` plants one for each proposition, and tells the [`stories`] again.

mod collaborators;
mod stories;

use std::{collections::BTreeSet, env, process::Command};

use cobbledb::internal::mirror_was_reached;
use cobbledb_spec::Proposition;

#[test]
fn every_proposition_has_a_fault_to_fire_at() {
    let Ok(faults) = std::fs::read_to_string("../.ci/wrong-engine") else {
        return assert!(!std::path::Path::new("../spec").exists(), "only a package lacks the list");
    };
    let named = faults.lines().filter_map(|line| Some(line.split_once(" ¦ ")?.0));
    let all = Proposition::ALL.iter().map(|proposition| proposition.name());
    assert_eq!(BTreeSet::from_iter(named), BTreeSet::from_iter(all));
}

/// What has been reached belongs to the process, so this runs again in one of its own.
#[test]
fn a_database_alone_evaluates_every_mirror() {
    if env::var_os("ALONE").is_none() {
        let mut alone = Command::new(env::current_exe().unwrap());
        alone
            .args(["--exact", "mirrors::a_database_alone_evaluates_every_mirror"])
            .env("ALONE", "");
        let report = String::from_utf8(alone.output().unwrap().stdout).unwrap();
        return assert!(report.contains(" 1 passed"), "{report}");
    }
    stories::OF_A_DATABASE.iter().for_each(|story| story());
    let missed = Vec::from_iter(Proposition::ALL.iter().filter(|&&p| !mirror_was_reached(p)));
    assert!(missed.is_empty(), "{missed:?}");
}
