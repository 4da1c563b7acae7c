//! Steps on each persistent store, with crashes, I/O faults and damage.

#![no_main]

use arbitrary::{Result, Unstructured};
use cobbledb_conformance::{BuiltIn, Campaign, sim::Disk};
use cobbledb_fuzz::cases;

const STORES: [BuiltIn; 6] = [
    BuiltIn::Levelled,
    BuiltIn::Levelled,
    BuiltIn::Levelled,
    BuiltIn::WalMemtable,
    BuiltIn::PersistentJournal,
    BuiltIn::PersistentMap,
];
const MAX_STEPS: usize = 120;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = run(&mut Unstructured::new(bytes));
});

fn run(input: &mut Unstructured<'_>) -> Result<()> {
    let store = *input.choose(&STORES)?;
    let campaign = *input.choose_iter(Vec::from_iter(
        Campaign::ALL.iter().filter(|campaign| campaign.applies_to(store)),
    ))?;
    let (level, mut case) = cases::case(store, input)?;
    case.steps.truncate(MAX_STEPS);
    case.faults = Some(campaign);
    // An input tries a few faults, which its seed picks. Replaying its scenario tries them all.
    let stride = match campaign {
        Campaign::Recovery | Campaign::Damage | Campaign::LogDamage => 127,
        Campaign::PartialLoss => 3,
        _ => 31,
    };
    cases::judge("faults", &store.check_mounted(level, stride, Disk::fs), &case);
    Ok(())
}
