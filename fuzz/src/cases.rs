//! From a fuzzer's bytes to a case on a built-in store, and from a finding to a scenario file.

use std::{env, fs::File, path::Path};

use arbitrary::{Result, Unstructured};
use cobbledb_conformance::{BuiltIn, Check, Isolation, Scenario, Step, Update, Value};

/// Names a file to which each input's scenario is written before it runs. That serves for a hang or
/// an abort, after which the target can write nothing.
const SCENARIO_VARIABLE: &str = "FUZZ_SCENARIO";
/// Copying long keys and values takes more time than all else. So only one input in 16 has any that
/// are longer than this, and only until it has `MAX_BYTES`.
const SHORT_BYTES: usize = 1100;
const MAX_BYTES: usize = 160 << 10;

/// A level and a case for `store`, made of all the bytes that are left.
pub fn case(store: BuiltIn, input: &mut Unstructured<'_>) -> Result<(Isolation, Scenario)> {
    let level = *input.choose(Isolation::ALL)?;
    let small = input.arbitrary::<u8>()? < 240;
    let mut hello = store.hello(level);
    if input.arbitrary::<u8>()? < 240 {
        hello = hello.max_key_bytes(64).max_value_bytes(SHORT_BYTES);
    }
    let mut case = Scenario::arbitrary(&hello, input)?;
    let mut bytes = 0;
    case.steps.retain(|step| {
        let fits = bytes < MAX_BYTES;
        bytes += size(step);
        fits || size(step) <= SHORT_BYTES
    });
    // A built-in store does the same every time.
    (case.isolation, case.small, case.attempts) = (Some(level), small, Some(1));
    Ok((level, case))
}

fn size(step: &Step) -> usize {
    match step {
        Step::Put { key, value: Value::Bytes(value), .. } => key.len() + value.len(),
        Step::Get { key, .. } | Step::Put { key, .. } => key.len(),
        Step::Delete { key, .. } | Step::Incr { key, .. } => key.len(),
        Step::Scan { range, .. } => range.from.iter().chain(&range.to).map(Vec::len).sum(),
        Step::Single(step) | Step::InSpace(_, step) => size(step),
        Step::Batch { updates, .. } => {
            let value =
                |it: &Update| it.value.as_ref().and_then(Value::as_bytes).map_or(0, <[u8]>::len);
            updates.iter().map(|update| update.key.len() + value(update)).sum()
        }
        _ => 0,
    }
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
