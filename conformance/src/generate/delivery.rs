//! How the steps that a phase asks for reach the subject.
//!
//! Phases speak only of transactions. For a subject that has other ways to update, or no others, a
//! transaction may turn into single steps or a batch.

use super::script::Script;
use crate::protocol::{Feature, Step, Transactions, Update};

/// Moving this many bytes is taken to cost as much as a step.
pub(super) const BYTES_A_STEP: usize = 2048;

/// What a transaction of a phase becomes.
pub(super) enum Form {
    Transaction,
    /// Each step is a transaction of its own.
    Singles,
    /// So is each step but its puts and deletes, which wait here for its commit.
    Batch(Vec<Update>),
}

impl Script<'_> {
    pub(super) fn draw_form(&mut self, may_write: bool) -> Form {
        let is_offered = match self.menu.hello.transactions {
            Transactions::ReadWrite => true,
            Transactions::ReadOnly => !may_write,
            Transactions::None => false,
        };
        let singles = self.menu.has(Feature::SingleSteps);
        let batches = self.menu.has(Feature::Batch) && may_write;
        match is_offered && !((singles || batches) && self.dice.chance(self.mix.alone)) {
            true => Form::Transaction,
            false if batches && (!singles || self.dice.chance(60)) => Form::Batch(Vec::new()),
            false => Form::Singles,
        }
    }

    /// Adds `step` if it is valid and the subject takes it, and says whether it did.
    pub(super) fn push(&mut self, step: Step) -> bool {
        if self.spaces.len() > 1 && step.takes_space() && self.dice.chance(self.mix.hops) {
            self.space = self.dice.pick(&self.spaces);
        }
        self.push_in(self.space, step)
    }

    pub(super) fn push_in(&mut self, space: u64, step: Step) -> bool {
        let is_pushed = self.deliver(step.in_space(space));
        // Costing something keeps a phase of unsupported steps from going on for ever.
        let is_charged = !is_pushed && self.dice.rng.u8(..8) == 0;
        self.budget = self.budget.saturating_sub(usize::from(is_charged));
        is_pushed
    }

    fn deliver(&mut self, mut step: Step) -> bool {
        let Some(txn) = step.txn().filter(|_| !step.stands_alone()) else { return self.send(step) };
        let Some(running) = self.running.get_mut(&txn) else { return false };
        let ends = matches!(step, Step::Commit { .. } | Step::Abort { .. });
        match (&mut running.form, &step) {
            (Form::Transaction, _) if ends => {
                // It cannot end with a cursor open.
                for cursor in std::mem::take(&mut running.cursors) {
                    self.send(Step::Close { txn, cursor });
                }
                self.running.remove(&txn);
                self.send(step)
            }
            (Form::Transaction, _) if self.menu.hello.objection(&step).is_some() => false,
            (Form::Transaction, _) => {
                match *step.bare() {
                    Step::Cursor { cursor, .. } => running.cursors.push(cursor),
                    Step::Close { cursor, .. } => running.cursors.retain(|&it| it != cursor),
                    _ if step.is_update() && !running.cursors.is_empty() => return false,
                    _ => {}
                }
                self.send(step)
            }
            (Form::Batch(updates), &Step::Commit { crash, .. }) if !updates.is_empty() => {
                let updates = std::mem::take(updates);
                self.running.remove(&txn);
                self.send(Step::Batch { txn, updates, crash })
            }
            _ if ends => {
                self.running.remove(&txn);
                step.crashes() && self.send(Step::Crash)
            }
            (Form::Batch(updates), _) if let Some(update) = Update::of(&step) => {
                updates.push(update);
                self.budget = self.budget.saturating_sub(1 + step.updated_bytes() / BYTES_A_STEP);
                true
            }
            _ if step.can_be_single() => {
                *step.txn_mut().expect("it is in a transaction") = self.number();
                self.send(step.single())
            }
            _ => false,
        }
    }

    fn send(&mut self, step: Step) -> bool {
        if self.menu.hello.objection(&step).is_some() {
            return false;
        }
        let keys = self.sizes.len();
        let cost = match step.bare() {
            _ if step.crashes() => 80,
            Step::Get { key, .. } => 1 + self.sizes.get(key).unwrap_or(&0) / BYTES_A_STEP,
            Step::Scan { .. } | Step::PrefixScan { .. } => {
                1 + keys / 32 + self.total_size / BYTES_A_STEP / 2
            }
            Step::Move { .. } => 1 + self.total_size / keys.max(1) / BYTES_A_STEP,
            Step::DeleteRange { .. } => 2 + keys / 8,
            Step::Commit { .. } | Step::Batch { .. } => 3,
            Step::Flush | Step::CreateSpace { .. } | Step::DropSpace { .. } => 12,
            Step::Compact => 20,
            Step::Reopen => 30,
            Step::Crash => 80,
            _ => 1 + usize::from(step.commits()) + step.updated_bytes() / BYTES_A_STEP,
        };
        self.budget = self.budget.saturating_sub(cost);
        if step.restarts() {
            self.running.clear();
            self.begun.clear();
        }
        self.steps.push(step);
        true
    }
}
