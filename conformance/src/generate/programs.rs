//! The cases that another program is tried on under faults.

use cobbledb_spec::{Isolation, Value};
use fastrand::Rng;

use super::{Ingredient, Menu};
use crate::protocol::{Campaign, Feature, Hello, Scenario, Step, Transactions};

/// Values that cross a sector or a page, the buffers of common libraries and the blocks of common logs.
const SIZES: [usize; 8] = [512, 3000, 5000, 9000, 18_000, 40_000, 70_000, 140_000];
/// The most bytes that a case's values are grown by, in all.
const GROWTH: usize = 256 << 10;

impl Campaign {
    /// How many of a program's cases it gets, against the others.
    pub(crate) const fn weight_for_program(self) -> usize {
        match self {
            Self::PowerLoss => 6,
            Self::FailedCalls => 4,
            Self::Recovery => 2,
            _ => 1,
        }
    }

    /// Whether it is always known which spaces are there to read after its faults.
    pub(crate) fn takes_spaces(self, hello: &Hello) -> bool {
        self == Self::Kill
            || (matches!(self, Self::PowerLoss | Self::Recovery) && !may_lose_commits(hello))
    }

    /// The case of `seed` for a program. It is mostly commits, since only those write, and only so much is
    /// spent on its faults, since many short cases find more than one long one.
    pub(crate) fn program_case(self, menu: &Menu, seed: u64) -> Scenario {
        let mut rng = Rng::with_seed(seed ^ 0xd15c);
        let (lengths, budget): (&[usize], u64) = match self {
            Self::FailedCalls | Self::FullDisk => (&[12, 24, 24, 60], 200),
            _ => (&[12, 24, 60, 60, 160], 160),
        };
        let length = lengths[rng.usize(..lengths.len())];
        let mut plain = menu.clone();
        plain.hello.features.retain(|feature| match feature {
            Feature::Keyspaces => self.takes_spaces(&menu.hello),
            feature => !matches!(feature, Feature::Iterators | Feature::Cursors),
        });
        // Where writers conflict, few of those that overlap would get to write.
        let hello = &menu.hello;
        if hello.isolation != Isolation::Causal
            && hello.transactions == Transactions::ReadWrite
            && rng.u8(..3) > 0
        {
            plain.hello.features.insert(Feature::SingleWriter);
        }
        let mut case = plain.small_case(seed, 16 * length, None);
        for step in &mut case.steps {
            if let Step::Begin(begin) = step {
                begin.write &= hello.is_told_of_writers();
            }
        }
        case.steps.retain(|step| !step.is_read() || rng.u8(..8) == 0);
        case.steps = without_idle_transactions(std::mem::take(&mut case.steps), &mut rng);
        let mut commits = case.steps.iter().enumerate().filter(|(_, step)| step.commits());
        let end = commits.find(|(index, _)| index + 1 >= length).map_or(usize::MAX, |it| it.0 + 1);
        case.steps.truncate(end.min(3 * length));

        // Only a long run of unsynced commits can lose a page in its middle, and keep what follows.
        let piles_up = self == Self::PowerLoss && may_lose_commits(hello) && rng.bool();
        if piles_up {
            case.steps.retain(|step| !step.maintains());
        } else {
            add_promises_and_maintenance(&mut case.steps, menu, &mut rng);
        }
        grow_values(&mut case, menu, piles_up, &mut rng);
        case.faults = Some(self);
        case.plan.budget = Some(budget);
        case.plan.hello = Some(menu.hello.clone());
        case
    }
}

fn may_lose_commits(hello: &Hello) -> bool {
    hello.has(Feature::PrefixAfterPowerLoss) && !hello.has(Feature::SurvivesPowerLoss)
}

/// Keeps few of the transactions that update nothing. Those are there to hold snapshots open.
fn without_idle_transactions(mut steps: Vec<Step>, rng: &mut Rng) -> Vec<Step> {
    let needed = |step: &Step| match step {
        Step::Begin(begin) => begin.snapshot_of.or(Some(begin.txn).filter(|_| rng.u8(..4) == 0)),
        step => step.txn().filter(|_| step.is_update() || step.stands_alone() || step.crashes()),
    };
    let kept = std::collections::BTreeSet::from_iter(steps.iter().filter_map(needed));
    steps.retain(|step| step.txn().is_none_or(|txn| kept.contains(&txn)));
    steps
}

/// A short case would otherwise seldom get as far as a compaction.
fn add_promises_and_maintenance(steps: &mut Vec<Step>, menu: &Menu, rng: &mut Rng) {
    let mut percent = |feature, chances: &[u8]| {
        if menu.has(feature) { chances[rng.usize(..chances.len())] } else { 0 }
    };
    let extras = [
        (Step::Flush, percent(Feature::Flush, &[0, 0, 30, 70])),
        (Step::Compact, percent(Feature::Compact, &[0, 0, 15, 40])),
        (Step::Sync, percent(Feature::Sync, &[0, 15, 40, 80])),
    ];
    for step in std::mem::take(steps) {
        let commits = step.commits();
        steps.push(step);
        let due = extras.iter().filter(|(_, percent)| commits && rng.u8(..100) < *percent);
        steps.extend(due.map(|(extra, _)| extra.clone()));
    }
}

/// Lengthens some values with bytes that do not compress, as far as the subject's limits allow.
fn grow_values(case: &mut Scenario, menu: &Menu, spans_pages: bool, rng: &mut Rng) {
    let sizes = if menu.allows(Ingredient::LargeValues) { &SIZES[..] } else { &SIZES[..1] };
    let (percent, most) = ([0, 10, 30, 70][rng.usize(..4)], rng.usize(..sizes.len()));
    let (percent, most) = if spans_pages { (50, 4.min(sizes.len() - 1)) } else { (percent, most) };
    let mut totals = std::collections::BTreeMap::new();
    case.steps
        .iter()
        .for_each(|step| *totals.entry(step.txn()).or_insert(0) += step.updated_bytes());
    let mut left = GROWTH;
    for step in &mut case.steps {
        let total = totals.entry(step.txn()).or_insert(0);
        for value in step.values_mut() {
            let Some(bytes) = value.as_bytes().filter(|_| rng.u8(..100) < percent) else {
                continue;
            };
            let size =
                sizes[rng.usize(most.saturating_sub(2)..=most)].min(menu.hello.max_value_bytes);
            let room = menu.hello.max_txn_bytes.saturating_sub(*total).min(left);
            let more = size.saturating_sub(bytes.len()).min(room);
            let filler = std::iter::repeat_with(|| rng.alphanumeric() as u8).take(more);
            *value = Value::from(&Vec::from_iter(bytes.iter().copied().chain(filler))[..]);
            (*total, left) = (*total + more, left - more);
        }
    }
}
