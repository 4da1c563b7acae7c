//! Explaining a wrong read: what was due and why, and where the value read may have come from.

use cobbledb_spec::{Outcome, Proposition};

use super::Violation;
use super::keys::KeyId;
use super::order::Order;
use super::state::State;
use super::table::{Change, Held, Step, Table, Txn, Updates};

/// How many of the versions behind a value are listed. A hot counter may have millions.
const LISTED: usize = 6;

pub(super) struct WrongRead<'a> {
    pub table: &'a Table,
    pub order: &'a Order,
    /// The state at the reader's snapshot.
    pub state: &'a State,
    pub txn: &'a Txn,
    /// The reader's updates before the read.
    pub own: &'a Updates,
    pub key: KeyId,
    /// The value read, or `None` for a key that a scan left out.
    pub read: Option<Held>,
}

impl WrongRead<'_> {
    pub(super) fn into_violation(self) -> Violation {
        let Self { table, txn, key, .. } = self;
        let name = table.show_key(key);
        let due = table.show_value(self.own.over(key, self.state.value(key)));
        let what = match self.read {
            Some(read) => {
                format!(
                    "txn {} read {name} as {}, but {due} was due",
                    txn.id,
                    table.show_value(read)
                )
            }
            None => format!("a scan by txn {} left out {name}, where {due} was due", txn.id),
        };
        let own = self.own.0.get(&key);
        let aborted = self.aborted_source();
        let proposition = match (aborted, own) {
            (Some(_), _) => Proposition::AbortedEffectsAreInvisible,
            (None, Some(_)) => Proposition::OwnUpdatesAreRead,
            (None, None) => Proposition::LookupEqualsValuation,
        };
        let mut violation = Violation::new(proposition, what, [txn]);
        if let Some(&own) = own {
            violation.note(format!("it had itself {}", table.show_change(own)));
        }
        if !matches!(own, Some(Change::Assign(_))) {
            self.list_contributors(&mut violation);
        }
        if let Some(source) = aborted {
            violation.involve(source, "aborted, and its update would explain the value read");
        } else if let Some((source, role)) = self.committed_source() {
            violation.involve(source, role);
        }
        violation
    }

    fn list_contributors(&self, violation: &mut Violation) {
        let count = self.state.contributors(self.key).count();
        if count == 0 {
            violation.note("no commit in its snapshot updated the key".into());
        }
        for (place, (rank, change)) in self.state.contributors(self.key).enumerate() {
            if place == 0 || count - place < LISTED {
                let role = format!("is in its snapshot, and {}", self.table.show_change(change));
                violation.involve(self.table.txn(self.order.commit(rank)), &role);
            } else if place == 1 {
                violation.note(format!("then come {} more increments, and", count - LISTED));
            }
        }
    }

    /// Whether the read would be right if the snapshot held `value`.
    fn is_explained_by(&self, value: Held) -> bool {
        self.table.same(self.read.unwrap_or_default(), self.own.over(self.key, value))
    }

    /// The other transactions that update the key, with their updates.
    fn writers(&self) -> impl Iterator<Item = (&Txn, Change)> {
        let others = self.table.txns().iter().filter(|txn| !std::ptr::eq(*txn, self.txn));
        others.filter_map(|txn| {
            let steps = self.table.steps(txn);
            steps.iter().find(|step| matches!(step, Step::Update(key, _) if *key == self.key))?;
            Some((txn, Updates::of(steps).0[&self.key]))
        })
    }

    fn aborted_source(&self) -> Option<&Txn> {
        let snapshot = self.state.value(self.key);
        let aborted = self.writers().filter(|(txn, _)| txn.outcome == Outcome::Aborted);
        let sources =
            aborted.filter(|(_, change)| self.is_explained_by(change.applied_to(snapshot)));
        sources.map(|(txn, _)| txn).min_by_key(|txn| txn.st.0.abs_diff(self.txn.st.0))
    }

    /// The commit nearest the snapshot that would explain the read, and what is wrong with that.
    fn committed_source(&self) -> Option<(&Txn, &'static str)> {
        let (snapshot, st) = (self.state.value(self.key), self.txn.st);
        let first = self.state.contributors(self.key).next();
        let winner = first.and_then(|(rank, _)| self.table.txn(self.order.commit(rank)).ct());
        let sources = self.writers().filter_map(|(txn, change)| {
            let ct = txn.ct()?;
            let role = match change {
                _ if ct >= st => "is not in its snapshot, but would explain the value read",
                Change::Assign(_) if Some(ct) != winner => {
                    "would explain the value read, but is not the last update"
                }
                _ => return None,
            };
            let distance = ct.0.abs_diff(st.0);
            self.is_explained_by(change.applied_to(snapshot)).then_some((distance, txn, role))
        });
        sources.min_by_key(|(distance, ..)| *distance).map(|(_, txn, role)| (txn, role))
    }
}
