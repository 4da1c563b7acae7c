//! The workloads: which operations, on which keys.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// A mix of operations and a distribution of keys, which is zipfian unless stated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Workload {
    /// 50% reads, 50% assignments
    Txn,
    /// As txn, and half of the transactions begin at an older snapshot
    #[value(alias = "old-reads")]
    OldReads,
    /// 50% reads, 30% assignments, 20% increments, all of counters
    #[value(alias = "txn-increments")]
    TxnIncrements,
    /// 50% reads, 50% increments, at causal
    Counters,
    /// 50% reads, 50% assignments
    #[value(aliases = ["ycsb-a", "a"])]
    YcsbA,
    /// 95% reads, 5% assignments
    #[value(aliases = ["ycsb-b", "b"])]
    YcsbB,
    /// Only reads
    #[value(aliases = ["ycsb-c", "c"])]
    YcsbC,
    /// 95% reads, mostly of the latest keys, 5% inserts
    #[value(aliases = ["ycsb-d", "d"])]
    YcsbD,
    /// 95% scans of 1 to 100 keys, 5% inserts
    #[value(aliases = ["ycsb-e", "e"])]
    YcsbE,
    /// 50% reads, 50% read-modify-writes
    #[value(aliases = ["ycsb-f", "f"])]
    YcsbF,
    /// Only reads, uniform
    UniformReads,
    /// Only reads of absent keys that lie between present ones, uniform
    AbsentReads,
    /// Only scans of 10 keys, uniform
    ShortScans,
    /// Only assignments, uniform
    Overwrite,
    /// Assigns each key once, in scattered order.
    #[value(skip)]
    Load,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Read,
    ReadAbsent,
    Assign,
    Increment,
    Insert,
    ReadModifyWrite,
    /// Of a number of keys that is uniform between these two.
    Scan(u8, u8),
}

/// How an operation picks its record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Choice {
    Zipfian,
    Latest,
    Uniform,
    InTurn,
}

impl Workload {
    /// Each kind of operation with its share, in percent.
    pub(crate) fn mix(self) -> &'static [(Kind, usize)] {
        use Kind::*;
        match self {
            Self::Txn | Self::OldReads | Self::YcsbA => &[(Read, 50), (Assign, 50)],
            Self::TxnIncrements => &[(Read, 50), (Assign, 30), (Increment, 20)],
            Self::Counters => &[(Read, 50), (Increment, 50)],
            Self::YcsbB => &[(Read, 95), (Assign, 5)],
            Self::YcsbC | Self::UniformReads => &[(Read, 100)],
            Self::YcsbD => &[(Read, 95), (Insert, 5)],
            Self::YcsbE => &[(Scan(1, 100), 95), (Insert, 5)],
            Self::YcsbF => &[(Read, 50), (ReadModifyWrite, 50)],
            Self::AbsentReads => &[(ReadAbsent, 100)],
            Self::ShortScans => &[(Scan(10, 10), 100)],
            Self::Overwrite | Self::Load => &[(Assign, 100)],
        }
    }

    pub(crate) fn choice(self) -> Choice {
        match self {
            Self::YcsbD => Choice::Latest,
            Self::UniformReads | Self::AbsentReads | Self::ShortScans | Self::Overwrite => {
                Choice::Uniform
            }
            Self::Load => Choice::InTurn,
            _ => Choice::Zipfian,
        }
    }

    /// Whether its values are counters.
    pub(crate) fn has_counters(self) -> bool {
        self.mix().iter().any(|(kind, _)| *kind == Kind::Increment)
    }
}
