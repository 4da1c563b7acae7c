//! From a fuzzer's bytes to a case on a built-in store, and from a finding to a scenario file.

use std::{env, fs::File, path::Path};

use arbitrary::{Result, Unstructured};
use cobbledb_conformance::{BuiltIn, Check, Isolation, Scenario};

/// Names a file to which each input's scenario is written before it runs. That serves for a hang or
/// an abort, after which the target can write nothing.
const SCENARIO_VARIABLE: &str = "FUZZ_SCENARIO";

/// A level and a case for `store`, made of all the bytes that are left.
pub fn case(store: BuiltIn, input: &mut Unstructured<'_>) -> Result<(Isolation, Scenario)> {
    let level = *input.choose(Isolation::ALL)?;
    let small = input.arbitrary::<u8>()? < 240;
    let mut case = Scenario::arbitrary(&store.hello(level), input)?;
    // A built-in store does the same every time.
    (case.isolation, case.small, case.attempts) = (Some(level), small, Some(1));
    Ok((level, case))
}

/// Runs `case`. A violation is saved as a scenario among the artifacts of `target`, and panics.
pub fn judge(target: &str, check: &Check, case: &Scenario) {
    if let Some(path) = env::var_os(SCENARIO_VARIABLE) {
        File::create(path).and_then(|file| case.write(file)).expect("cannot write the scenario");
    }
    if let Some(mut failure) = check.replay(case).expect("a generated case is valid") {
        let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("artifacts").join(target);
        let saved = failure.save(&dir, 1);
        panic!("\n{failure}\n\nsaved: {saved:?}");
    }
}
