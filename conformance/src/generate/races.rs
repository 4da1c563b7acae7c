//! The cases that racing clients share out.
//!
//! They are short transactions on very few keys, since a race needs two of them in one place within
//! microseconds. Every value is new, so each read says which commit it saw.

use cobbledb_spec::{KeyRange, Value};

use super::dice::Dice;
use super::{Ingredient, Menu};
use crate::protocol::{Begin, Feature, Scenario, Step, Transactions, Update};

/// Room for the longest value, and for a transaction of those with an engine's own overhead.
const LEAST_LIMITS: (usize, usize) = (8, 1024);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// Reads a key and writes it.
    Rival,
    /// Reads every key and writes one.
    Skewer,
    /// Writes several keys together.
    Writer,
    /// Reads every key.
    Reader,
    Janitor,
}

impl Menu {
    /// Whether clients can race on this subject.
    pub(crate) fn has_races(&self) -> bool {
        self.has(Feature::Clients)
            && self.allows(Ingredient::Races)
            && !self.hello.reads_latest()
            && self.hello.max_value_bytes >= LEAST_LIMITS.0
            && self.hello.max_txn_bytes >= LEAST_LIMITS.1
    }

    /// The race of `seed`.
    pub(crate) fn race(&self, seed: u64) -> Scenario {
        let (mut dice, mut case) = (Dice::new(seed, None), Scenario::default());
        (case.seed, case.clients) = (seed, Some(dice.within(2..=8) as u8));
        let keys = Vec::from_iter((b'a'..).take(dice.pick(&[1, 2, 2, 3, 5])).map(|key| vec![key]));
        let roles = [(Role::Rival, 8), (Role::Skewer, 4), (Role::Writer, 8), (Role::Reader, 8)];
        let mut roles = dice.swarm(&roles);
        roles[0].1 += 1;
        roles.push((Role::Janitor, dice.pick(&[0, 0, 1])));
        let alone = dice.pick(&[0, 0, 50]);
        for txn in 1..=dice.scale(60..=500) as u64 {
            let role = dice.weighted(&roles);
            let mut some = keys.clone();
            dice.shuffle(&mut some);
            let (read, written) = match role {
                Role::Rival => (1, 1),
                Role::Skewer => (some.len(), 1),
                Role::Writer => (0, dice.within(some.len().min(2)..=some.len())),
                Role::Reader => (some.len(), 0),
                Role::Janitor => {
                    let step = dice.pick(&[Step::Flush, Step::Flush, Step::Compact]);
                    case.steps.extend(self.hello.objection(&step).is_none().then_some(step));
                    continue;
                }
            };
            let mut reads =
                Vec::from_iter(some[..read].iter().map(|key| Step::Get { txn, key: key.clone() }));
            if read > 1 && self.has(Feature::Scan) && dice.chance(40) {
                reads = vec![Step::Scan { txn, range: KeyRange::default(), reverse: false }];
            }
            let put =
                |key: &Vec<u8>| Update::new(key.clone(), Some(Value::from(format!("v{txn}"))));
            let updates = some[..written].iter().map(put).collect();
            case.steps.extend(self.spell(txn, reads, updates, dice.chance(alone)));
        }
        case
    }

    /// A transaction, or as much of it as one single step or batch can do.
    fn spell(
        &self,
        txn: u64,
        reads: Vec<Step>,
        updates: Vec<Update>,
        prefers_alone: bool,
    ) -> Vec<Step> {
        let writes = !updates.is_empty();
        let puts = Vec::from_iter(updates.iter().map(|update| update.step(txn)));
        let alone = match writes {
            true if self.has(Feature::Batch) => Some(Step::Batch { txn, updates, crash: false }),
            _ => puts.iter().chain(&reads).next().cloned().map(Step::single),
        };
        let is_offered = match self.hello.transactions {
            Transactions::ReadWrite => true,
            Transactions::ReadOnly => !writes,
            Transactions::None => false,
        };
        match alone.filter(|step| self.hello.objection(step).is_none()) {
            Some(step) if prefers_alone || !is_offered => vec![step],
            None if !is_offered => Vec::new(),
            _ => {
                let begin =
                    Step::Begin(Begin { write: self.says_write(writes), ..Begin::new(txn) });
                let commit = Step::Commit { txn, crash: false };
                [vec![begin], reads, puts, vec![commit]].concat()
            }
        }
    }
}
