//! Judges what clients were told, and what was left after a power loss.

use std::fmt::Write;

use cobbledb_spec::{
    Isolation, Key, KeyRange, MergeRule, Op, Outcome, Proposition, Timestamp, Trace, Transaction,
    Value, propositions,
};

use super::Reached;

/// A failure begins with the name of the broken proposition, if there is one.
pub(crate) type Verdict<T = ()> = Result<T, String>;

/// Judges reads, timestamps and isolation.
pub(crate) type Oracle = fn(Vec<Transaction>) -> Verdict;

/// The oracle itself.
pub(crate) fn spec(transactions: Vec<Transaction>) -> Verdict {
    let trace = Trace::new(transactions, MergeRule::ObservedReset);
    let mut all = trace.transactions.iter();
    let scans_are_ordered = all.clone().flat_map(|txn| &txn.ops).all(|op| {
        let Op::Scan(range, entries) = op else { return true };
        propositions::scans_are_ordered(range, &Vec::from_iter(entries.iter().map(|e| &e.0[..])))
    });
    let snapshots_precede_commits =
        all.all(|txn| txn.ct().is_none_or(|ct| propositions::snapshot_precedes_commit(txn.st, ct)));

    use {Proposition as P, propositions as p};
    let verdicts = [
        (P::CommitTimestampsAreUnique, p::commit_timestamps_are_unique(&trace)),
        (P::SnapshotPrecedesCommit, snapshots_precede_commits),
        (P::ClientSeesOwnCommits, p::client_sees_own_commits(&trace)),
        (P::ScansAreOrdered, scans_are_ordered),
        (P::LookupEqualsValuation, p::lookup_equals_valuation(&trace)),
        (P::NoWriteConflict, p::no_write_conflict(&trace)),
        (P::Serializable, p::serializable(&trace)),
    ];
    let broken = verdicts.into_iter().find(|(_, holds)| !holds);
    broken.map_or(Ok(()), |(name, _)| Err(format!("{name} is broken by{}", list(&trace))))
}

/// The same verdict, for histories that are too long for the spec.
pub(crate) fn fast(transactions: Vec<Transaction>) -> Verdict {
    let verified = cobbledb_conformance::history::verify(&transactions, MergeRule::ObservedReset);
    verified.map(drop).map_err(|violation| format!("{}: {violation}", violation.proposition()))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum End {
    Committed,
    Aborted,
    /// For a conflict.
    Refused,
    /// It was not written, because of an earlier failure. It may have had a lease all the same.
    Stopped,
    /// Its write failed. It has a `ct`, which no snapshot passes.
    Unknown,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Entry {
    pub(crate) txn: Transaction,
    pub(crate) end: End,
    /// The least snapshot that it may get: above all commits that had returned when it began.
    pub(crate) due: Timestamp,
    /// When it asked to commit and when it was answered, on one clock for all clients.
    pub(crate) asked: u64,
    pub(crate) ended: u64,
}

#[derive(Default)]
pub(crate) struct History {
    /// In the order in which they ended.
    pub(crate) entries: Vec<Entry>,
    /// Errors that had no excuse.
    pub(crate) errors: Vec<String>,
    /// A sync, flush or close has vouched for the commits below this.
    pub(crate) persisted: Timestamp,
    pub(crate) reached: Reached,
}

impl History {
    pub(crate) fn judge(&self, oracle: Oracle) -> Verdict {
        if let Some(error) = self.errors.first() {
            return Err(format!("an error without a cause: {error}"));
        }
        oracle(self.entries.iter().map(|entry| entry.txn.clone()).collect())?;
        if let Some(Entry { txn, due, .. }) = self.entries.iter().find(|e| e.txn.st < e.due) {
            let name = Proposition::ClientSeesOwnCommits;
            return Err(format!("{name}: snapshot {due} was due to {}", line(txn)));
        }
        self.judge_refusals()
    }

    /// A commit is refused exactly when the commit rule says so.
    fn judge_refusals(&self) -> Verdict {
        let commits = self.commit_order();
        let stopped = Vec::from_iter(self.entries.iter().filter(|entry| entry.end == End::Stopped));
        for entry in self.entries.iter().filter(|entry| !entry.txn.updated_keys().is_empty()) {
            let txn = &entry.txn;
            let unseen = &commits[commits.partition_point(|other| other.txn.ct() < Some(txn.st))..];
            let refuses = |other: &&Entry| {
                let mut other = other.txn.clone();
                other.outcome = Outcome::Committed(other.ct().or(Some(Timestamp::MAX)));
                let before = Trace::new(vec![other], MergeRule::ObservedReset);
                propositions::refusals_are_exact(&before, txn)
            };
            // The winner of a conflict need only have had its lease.
            let mut rivals = unseen.iter().chain(&stopped).filter(|o| o.asked < entry.ended);
            if entry.end == End::Refused && !rivals.any(refuses) {
                let name = Proposition::RefusalsAreExact;
                return Err(format!("{name}: nothing conflicts with the refused {}", line(txn)));
            }
            let mut earlier = unseen.iter().take_while(|other| other.txn.ct() < txn.ct());
            if let Some(winner) = earlier.find(|other| refuses(other)) {
                let name = match txn.isolation {
                    Isolation::Serializable => Proposition::Serializable,
                    _ => Proposition::NoWriteConflict,
                };
                return Err(format!("{name}: {} should refuse {}", line(&winner.txn), line(txn)));
            }
        }
        Ok(())
    }

    /// Above every commit that returned or was seen. Under `Durability::Sync` they must survive.
    pub(crate) fn visible(&self) -> Timestamp {
        let seen = self.entries.iter().map(|Entry { txn, end, .. }| match (end, txn.ct()) {
            (End::Committed, Some(ct)) => ct.next(),
            (End::Unknown, _) => Timestamp::MIN,
            _ => txn.st,
        });
        seen.max().unwrap_or_default()
    }

    /// Checks that a recovered store's `contents` are a prefix of the commits, with all those below
    /// `owed`. Gives the first snapshot from `owed` up that has these contents.
    pub(crate) fn judge_survivors(
        &self,
        contents: &[(Key, Value)],
        owed: Timestamp,
        oracle: Oracle,
    ) -> Verdict<Timestamp> {
        let mut commits = Vec::from_iter(self.commit_order().into_iter().map(|e| e.txn.clone()));
        for txn in &mut commits {
            txn.ops.retain(|op| matches!(op, Op::Update(..)));
            txn.client = None;
        }
        let order = Vec::from_iter(commits.iter().filter_map(Transaction::ct));
        let end_of = |count: usize| order[..count].last().map_or(Timestamp::MIN, |ct| ct.next());
        let explains = |&count: &usize| {
            let ops = vec![Op::Scan(KeyRange::default(), contents.to_vec())];
            let reader =
                Transaction::new(0, Isolation::Causal, end_of(count), ops, Outcome::Aborted);
            oracle(commits[..count].iter().cloned().chain([reader]).collect()).is_ok()
        };

        let least = order.partition_point(|&ct| ct < owed);
        let name = match (least..=order.len()).chain((0..least).rev()).find(explains) {
            Some(count)
                if propositions::acknowledged_commits_survive(&order[..least], &order[..count]) =>
            {
                return Ok(end_of(count).max(owed));
            }
            Some(_) => Proposition::AcknowledgedCommitsSurvive,
            None => Proposition::SurvivorsAreAPrefix,
        };
        let commits = list(&Trace::new(commits, MergeRule::ObservedReset));
        Err(format!("{name}: snapshot {owed} is owed, and {} is left of{commits}", show(contents)))
    }

    fn commit_order(&self) -> Vec<&Entry> {
        let mut commits = Vec::from_iter(self.entries.iter().filter(|e| e.txn.ct().is_some()));
        commits.sort_by_key(|entry| entry.txn.ct());
        commits
    }
}

fn list(trace: &Trace) -> String {
    trace.transactions.iter().flat_map(|txn| ["\n  ".to_owned(), line(txn)]).collect()
}

fn line(txn: &Transaction) -> String {
    let mut line = format!("txn {} ({}, st {}):", txn.id, txn.isolation, txn.st);
    for op in &txn.ops {
        let _ = match op {
            Op::Get(key, value) => write!(line, " get {} = {value:?};", key.escape_ascii()),
            Op::Update(key, effect) => write!(line, " {} {effect:?};", key.escape_ascii()),
            Op::Scan(KeyRange { from, to }, entries) => {
                let [from, to] =
                    [from, to].map(|end| end.as_deref().unwrap_or_default().escape_ascii());
                write!(line, " scan {from}..{to} = {};", show(entries))
            }
            other => write!(line, " {other:?};"),
        };
    }
    match txn.outcome {
        Outcome::Committed(Some(ct)) => format!("{line} ct {ct}"),
        Outcome::Committed(None) => format!("{line} done"),
        Outcome::Aborted => format!("{line} aborted"),
    }
}

fn show(entries: &[(Key, Value)]) -> String {
    let entries = entries.iter().map(|(key, value)| format!("{}: {value:?}", key.escape_ascii()));
    format!("{{{}}}", Vec::from_iter(entries).join(", "))
}
