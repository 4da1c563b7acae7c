//! Validating a transaction without holding up the commits of others.

use cobbledb_spec::Isolation;

use super::{BATCH, Queue, State};
use crate::{
    Error, Result,
    env::{Guard, Runtime},
    mirror::mirror,
    store::Store,
    txn::conflicts::{Conflict, Guarded},
};

/// The most look-ups that validation makes under the lock, and how often it lets go of the lock before
/// it accepts more.
const CHEAP_VALIDATION: usize = 512;
const CATCH_UPS: usize = 8;

impl<R: Runtime> Queue<R> {
    /// Gives the lock, held since the transaction was last found to conflict with nothing.
    pub(super) fn validate(
        &self,
        store: &impl Store,
        guarded: Guarded<'_>,
    ) -> Result<Guard<'_, R, State>> {
        let mut state = self.state.lock();
        state.check_open()?;
        if guarded.is_empty() {
            return Ok(state);
        }
        let (mut unchecked, mut catch_ups) = (guarded.txn.st, 0);
        // Whatever may take long is done without the lock, and then again for the commits since.
        loop {
            let mut batch = Vec::new();
            if unchecked < state.first {
                unchecked = self.timestamps.peek();
            } else {
                let costs = state.since(unchecked).map(|(other, _)| guarded.cost_of(other));
                let is_cheap = costs.take(BATCH).sum::<usize>() <= CHEAP_VALIDATION;
                catch_ups += usize::from(state.next().0 - unchecked.0 <= BATCH as u64);
                if is_cheap || catch_ups > CATCH_UPS {
                    break;
                }
                batch.extend(state.since(unchecked).take(BATCH).map(|(other, _)| other.clone()));
                unchecked.0 += batch.len() as u64;
            }
            state.holds.push(unchecked);
            drop(state);
            let conflict = match batch.is_empty() {
                true => guarded.conflict_in(store),
                false => Ok(batch.into_iter().find_map(|other| guarded.conflict_with(&other))),
            };
            state = self.state.lock();
            let hold = state.holds.iter().position(|&hold| hold == unchecked);
            hold.map(|hold| state.holds.swap_remove(hold));
            let refusal = match state.check_open().and(conflict) {
                Ok(None) => continue,
                Ok(Some(conflict)) => state.refuse(guarded, &conflict),
                Err(error) => error,
            };
            // What piled up behind the hold must not wait for commits that may never come.
            while state.commits.len() > BATCH
                && let trimmed = state.trim(self.timestamps.peek())
                && !trimmed.is_empty()
            {
                drop((state, trimmed));
                state = self.state.lock();
            }
            return Err(refusal);
        }
        let conflict = state.since(unchecked).find_map(|(other, _)| guarded.conflict_with(other));
        if let Some(conflict) = conflict {
            return Err(state.refuse(guarded, &conflict));
        }

        let unseen = || state.since(guarded.txn.st.max(state.first)).flat_map(|(c, _)| c.updates());
        mirror!(no_write_conflict, unseen().all(|(key, _)| !guarded.txn.updates.contains_key(key)));
        mirror!(
            serializable,
            guarded.txn.isolation != Isolation::Serializable
                || unseen().all(|(key, _)| !guarded.contains(key))
        );
        Ok(state)
    }
}

impl State {
    fn refuse(&mut self, guarded: Guarded<'_>, conflict: &Conflict) -> Error {
        mirror!(no_refusal_without_overlap, self.next() > guarded.txn.st);
        mirror!(
            refusals_are_exact,
            conflict.ct >= guarded.txn.st && guarded.contains(&conflict.key)
        );
        self.conflicts += 1;
        Error::Conflict
    }
}
