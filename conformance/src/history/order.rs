//! The checks that need only timestamps, and the order of events that the other checks use.

use cobbledb_spec::{Outcome, Proposition, Timestamp};
use foldhash::{HashMap, HashMapExt};

use super::Violation;
use super::keys::narrow;
use super::table::{Step, Table, Txn, TxnIndex};

/// A commit's place in timestamp order, counted from 1.
pub(super) type Rank = u32;

/// Timestamps as ranks. A transaction sees the commit of rank `r` when `r <= seen`.
pub(super) struct Order {
    /// The transactions with a `ct`, by `ct`.
    pub commits: Vec<TxnIndex>,
    /// All transactions, by `st`.
    pub snapshots: Vec<TxnIndex>,
    /// For each transaction, how many commits its snapshot holds.
    pub seen: Vec<Rank>,
}

impl Order {
    pub(super) fn of(table: &Table) -> Result<Self, Violation> {
        table.txns().iter().try_for_each(|txn| check_commit(table, txn))?;
        let sorted_by = |timestamp: fn(&Txn) -> Option<Timestamp>| {
            let indexed = table.txns().iter().zip(0..);
            let mut all: Vec<(Timestamp, TxnIndex)> =
                indexed.filter_map(|(txn, index)| Some((timestamp(txn)?, index))).collect();
            all.sort_unstable();
            all
        };
        let (commits, snapshots) = (sorted_by(Txn::ct), sorted_by(|txn| Some(txn.st)));
        if let Some(pair) = commits.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            let (a, b) = (table.txn(pair[0].1), table.txn(pair[1].1));
            let what = format!("txn {} and txn {} both committed at {}", a.id, b.id, pair[0].0);
            return Err(Violation::new(Proposition::CommitTimestampsAreUnique, what, [a, b]));
        }
        check_clients(table)?;

        let mut seen = vec![0; snapshots.len()];
        let mut count = 0;
        for &(st, index) in &snapshots {
            count += commits[count..].iter().take_while(|(ct, _)| *ct < st).count();
            seen[index as usize] = narrow(count);
        }
        let indices = |all: &[(Timestamp, TxnIndex)]| all.iter().map(|&(_, index)| index).collect();
        Ok(Self { commits: indices(&commits), snapshots: indices(&snapshots), seen })
    }

    pub(super) fn commit(&self, rank: Rank) -> TxnIndex {
        self.commits[rank as usize - 1]
    }
}

fn check_commit(table: &Table, txn: &Txn) -> Result<(), Violation> {
    let updates = || table.steps(txn).iter().any(|step| matches!(step, Step::Update(..)));
    let (proposition, what) = match txn.outcome {
        Outcome::Committed(None) if updates() => (
            Proposition::TransactionIsWellFormed,
            format!("txn {} committed updates with no commit timestamp", txn.id),
        ),
        Outcome::Committed(Some(ct)) if ct < txn.st => (
            Proposition::SnapshotPrecedesCommit,
            format!("txn {} committed at {ct}, below its snapshot at {}", txn.id, txn.st),
        ),
        _ => return Ok(()),
    };
    Err(Violation::new(proposition, what, [txn]))
}

fn check_clients(table: &Table) -> Result<(), Violation> {
    // A client's last commit is its highest, or the check would have failed sooner.
    let mut last_commits: HashMap<u64, (Timestamp, &Txn)> = HashMap::new();
    for txn in table.txns() {
        let Some(client) = txn.client else { continue };
        if let Some(&(ct, earlier)) = last_commits.get(&client)
            && ct >= txn.st
        {
            let what = format!(
                "client {client} committed txn {} at {ct}, and then ran txn {} on a snapshot at {}, \
                 which holds only commits below {}",
                earlier.id, txn.id, txn.st, txn.st
            );
            return Err(Violation::new(Proposition::ClientSeesOwnCommits, what, [txn, earlier]));
        }
        if let Some(ct) = txn.ct() {
            last_commits.insert(client, (ct, txn));
        }
    }
    Ok(())
}
