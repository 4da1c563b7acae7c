//! The transactions of a table in the order of their timestamps.

use cobbledb_spec::Timestamp;

use super::index::Rank;
use super::keys::narrow;
use super::table::{Table, Txn, TxnIndex};

pub(crate) struct Order {
    /// The transactions with a `ct`, by `ct`.
    pub commits: Vec<TxnIndex>,
    /// All transactions, by `st`.
    pub snapshots: Vec<TxnIndex>,
    /// For each transaction, how many commits its snapshot holds.
    pub seen: Vec<Rank>,
}

impl Order {
    pub(crate) fn of(table: &Table) -> Self {
        let sorted_by = |timestamp: fn(&Txn) -> Option<Timestamp>| {
            let indexed = table.txns.iter().zip(0..);
            let mut all: Vec<(Timestamp, TxnIndex)> =
                indexed.filter_map(|(txn, index)| Some((timestamp(txn)?, index))).collect();
            all.sort_unstable();
            all
        };
        let (commits, snapshots) = (sorted_by(Txn::ct), sorted_by(|txn| Some(txn.st)));
        let (mut seen, mut count) = (vec![0; snapshots.len()], 0);
        for &(st, index) in &snapshots {
            count += commits[count..].iter().take_while(|(ct, _)| *ct < st).count();
            seen[index as usize] = narrow(count);
        }
        let indices = |all: &[(Timestamp, TxnIndex)]| all.iter().map(|&(_, index)| index).collect();
        Self { commits: indices(&commits), snapshots: indices(&snapshots), seen }
    }

    pub(crate) fn commit(&self, ct: Rank) -> TxnIndex {
        self.commits[ct as usize - 1]
    }
}
