//! Steps on each built-in store, against the oracle.

#![no_main]

use arbitrary::{Result, Unstructured};
use cobbledb_conformance::BuiltIn;
use cobbledb_fuzz::cases;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let store = *input.choose(BuiltIn::ALL)?;
    let (level, case) = cases::case(store, input)?;
    cases::judge("steps", &store.check(level), &case);
    Ok(())
}
