//! What a counterexample cannot do without, as `--without` names it.

use std::collections::BTreeSet;

use cobbledb_spec::Value;

use super::Menu;
use crate::protocol::{Begin, Feature, Scenario, Step, Transactions};

/// Only the themes of `bulk` update more keys than this.
const FEW_KEYS: usize = 500;

impl Menu {
    /// The narrowest thing to leave out so that no case is like `shrunk`. The shrinker has already tried
    /// it without each of these, so what is still there is needed.
    pub(crate) fn way_round(&self, shrunk: &Scenario) -> Option<&'static str> {
        let steps = &shrunk.steps;
        let any = |test: fn(&Step) -> bool| steps.iter().any(test);
        let op = |op| steps.iter().any(|step| step.op() == op);
        let uses = |feature| steps.iter().flat_map(Step::needs).any(|need| need == feature);
        let keys = || steps.iter().flat_map(Step::keys);
        let values = || steps.iter().flat_map(Step::values);
        let sizes = || values().filter_map(Value::as_bytes).map(<[u8]>::len);
        let amount =
            |step: &Step| if let Step::Incr { by, .. } = step.bare() { Some(*by) } else { None };
        let mut numbers =
            steps.iter().filter_map(amount).chain(values().filter_map(Value::as_counter));
        let updated = BTreeSet::from_iter(steps.iter().flat_map(Step::updated_keys));
        // A subject must be left some way to read and to update.
        let has_transactions = self.hello.transactions == Transactions::ReadWrite;

        if let Some(campaign) = shrunk.faults.filter(|_| shrunk.disk.is_some()) {
            // A program's faults need a restart of some kind, so only these leave the rest to be tried.
            let is_large = sizes().any(|size| size > 512);
            let ways =
                [("compact", op("compact")), ("flush", op("flush")), ("large_values", is_large)];
            return ways.iter().find(|way| way.1).map(|way| way.0).or(Some(campaign.name()));
        }
        let ways = [
            ("races", shrunk.clients.is_some()),
            ("faults", shrunk.faults.is_some()),
            ("inverted_scans", any(Step::is_inverted)),
            ("crash_during_commit", any(Step::crashes)),
            ("bulk", updated.len() > FEW_KEYS),
            ("cursors", uses(Feature::Cursors)),
            ("iterators", uses(Feature::Iterators)),
            ("cursors,iterators", op("cursor")),
            ("delete_range", uses(Feature::DeleteRange)),
            ("prefix_scan", uses(Feature::PrefixScan)),
            ("keyspaces", uses(Feature::Keyspaces)),
            ("long_keys", keys().any(|key| key.len() > 32)),
            ("large_values", sizes().any(|size| size > 512)),
            ("odd_keys", keys().flatten().any(|byte| !byte.is_ascii_graphic())),
            ("extreme_counters", numbers.any(|number| number.unsigned_abs() > 999)),
            ("batch", op("batch") && (has_transactions || self.has(Feature::SingleSteps))),
            ("single_steps", any(Step::is_single) && has_transactions),
            ("empty_values", sizes().any(|size| size == 0)),
            ("old_snapshots", uses(Feature::OldSnapshots)),
            (
                "mixed_isolation",
                any(|it| matches!(it, Step::Begin(Begin { isolation: Some(_), .. }))),
            ),
            ("reverse_scan", any(Step::is_reverse)),
            ("crash", op("crash")),
            ("persistent", op("reopen")),
            ("abort", op("abort")),
            ("compact", op("compact")),
            ("flush", op("flush")),
            ("incr", uses(Feature::Incr)),
            ("scan", op("scan")),
            ("delete", uses(Feature::Delete)),
        ];
        ways.into_iter().find_map(|(name, is_needed)| is_needed.then_some(name))
    }
}
