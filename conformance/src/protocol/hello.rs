//! What a subject says about itself.

use std::collections::BTreeSet;

use cobbledb_spec::machine::{Refusals, Terms};
use cobbledb_spec::{Isolation, MergeRule};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::unknown::{Unknown, Watched};
use super::{Error, Reads, named_enum, show};

named_enum! {
    /// A kind of step that a subject takes, or a promise that it makes.
    #[derive(PartialOrd, Ord, Hash)]
    #[non_exhaustive]
    pub enum Feature {
        /// Takes `delete`.
        Delete "delete"
        /// Takes `incr`, and counters as values.
        Incr "incr"
        /// Takes ascending scans.
        Scan "scan"
        /// Takes descending scans.
        ReverseScan "reverse_scan"
        /// Takes keys and values that are not UTF-8.
        Binary "binary"
        /// Takes `flush`.
        Flush "flush"
        /// Takes `compact`.
        Compact "compact"
        /// Begins a transaction at another's snapshot.
        OldSnapshots "old_snapshots"
        /// Begins a transaction at a level of its own.
        MixedIsolation "mixed_isolation"
        /// Opening the same directory again brings back every commit.
        Persistent "persistent"
        /// So does opening it after a kill. A commit under way is there whole or not at all.
        SurvivesKill "survives_kill"
        /// Runs only one updating transaction at a time, and is told which those are.
        SingleWriter "single_writer"
        /// Refuses only what the spec's commit rule refuses.
        ExactConflicts "exact_conflicts"
        /// Counters wrap on overflow.
        Wrapping "wrapping"
        /// Takes `sync`.
        Sync "sync"
        /// After a power loss it opens with every acknowledged commit.
        SurvivesPowerLoss "survives_power_loss"
        /// After a power loss it opens with a prefix of the commits, which holds all that were
        /// acknowledged before the last `sync`.
        PrefixAfterPowerLoss "prefix_after_power_loss"
        /// Once a file call has failed it may fail or exit, but gives no wrong value, and the next open
        /// on a sound disk has every acknowledged commit.
        SurvivesIoErrors "survives_io_errors"
        /// Is told at each `begin` whether the transaction may update.
        ReadOnlyBegin "read_only_begin"
        /// Takes gets, scans and updates outside any transaction.
        SingleSteps "single_steps"
        /// Takes `batch`.
        Batch "batch"
        /// Takes scans by prefix.
        PrefixScan "prefix_scan"
        /// Takes `delete_range`.
        DeleteRange "delete_range"
        /// Has cursors that take entries from the front, and with `ReverseScan` from the back.
        Iterators "iterators"
        /// Has cursors that go to the first, last, next or previous entry, and seek.
        Cursors "cursors"
        /// Has key spaces, which can be created and dropped.
        Keyspaces "keyspaces"
        /// Takes `connect`, and serves each client on a thread of its own. Only a program can.
        Clients "clients"
    }
}

impl Feature {
    /// Whether it is one of the promises that imply `Persistent` and `SurvivesKill`.
    pub(crate) fn is_about_the_disk(self) -> bool {
        matches!(
            self,
            Self::SurvivesPowerLoss | Self::PrefixAfterPowerLoss | Self::SurvivesIoErrors
        )
    }
}

impl std::str::FromStr for Feature {
    type Err = super::Error;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let unknown = || super::unknown::Unknown::Feature(name.to_owned()).to_string();
        Self::named(name).ok_or_else(|| super::Error::Usage(unknown()))
    }
}

impl<'de> Deserialize<'de> for Feature {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}

impl Serialize for Feature {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// What a subject's `begin` gives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Transactions {
    /// A transaction that reads and updates.
    #[default]
    ReadWrite,
    /// Only a snapshot. Updates come as single steps and batches.
    ReadOnly,
    /// There is no `begin`.
    None,
}

/// A subject's name, level, features and limits.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Hello {
    /// Its name in reports.
    pub name: String,
    /// The level that it claims.
    pub isolation: Isolation,
    /// What it takes and promises beyond `begin`, `get`, `put`, `commit` and `abort`.
    #[serde(default, deserialize_with = "known_features")]
    pub features: BTreeSet<Feature>,
    /// How it combines concurrent updates of a key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub merge: MergeRule,
    /// The longest key or scan bound that it takes.
    #[serde(default = "default_limit::<KEY_BYTES>")]
    pub max_key_bytes: usize,
    /// The longest value that it takes.
    #[serde(default = "default_limit::<VALUE_BYTES>")]
    pub max_value_bytes: usize,
    /// The most bytes of keys and values that one transaction may update.
    #[serde(default = "default_limit::<TXN_BYTES>")]
    pub max_txn_bytes: usize,
    /// What its `begin` gives.
    #[serde(default, skip_serializing_if = "is_default")]
    pub transactions: Transactions,
    /// Which commits its reads see. At `read_committed` it is the latest, whatever this says.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reads: Reads,
}

const KEY_BYTES: usize = 1 << 10;
const VALUE_BYTES: usize = 256 << 10;
const TXN_BYTES: usize = 512 << 10;

impl Hello {
    /// A subject with no features, and limits of 1 KiB a key, 256 KiB a value and 512 KiB a
    /// transaction.
    pub fn new(name: impl Into<String>, isolation: Isolation) -> Self {
        Self {
            name: name.into(),
            isolation,
            features: BTreeSet::new(),
            merge: MergeRule::default(),
            max_key_bytes: KEY_BYTES,
            max_value_bytes: VALUE_BYTES,
            max_txn_bytes: TXN_BYTES,
            transactions: Transactions::default(),
            reads: Reads::default(),
        }
    }

    /// Adds these features, and those that its promises imply.
    #[must_use]
    pub fn with(mut self, features: impl IntoIterator<Item = Feature>) -> Self {
        self.features.extend(features);
        if self.features.iter().any(|feature| feature.is_about_the_disk()) {
            self.features.extend([Feature::Persistent, Feature::SurvivesKill]);
        }
        self
    }

    /// Sets the merge rule.
    #[must_use]
    pub fn merge(self, merge: MergeRule) -> Self {
        Self { merge, ..self }
    }

    /// Sets the longest key.
    #[must_use]
    pub fn max_key_bytes(self, max_key_bytes: usize) -> Self {
        Self { max_key_bytes, ..self }
    }

    /// Sets the longest value.
    #[must_use]
    pub fn max_value_bytes(self, max_value_bytes: usize) -> Self {
        Self { max_value_bytes, ..self }
    }

    /// Sets the largest transaction.
    #[must_use]
    pub fn max_txn_bytes(self, max_txn_bytes: usize) -> Self {
        Self { max_txn_bytes, ..self }
    }

    /// Sets what its `begin` gives.
    #[must_use]
    pub fn transactions(self, transactions: Transactions) -> Self {
        Self { transactions, ..self }
    }

    /// Sets which commits its reads see.
    #[must_use]
    pub fn reads(self, reads: Reads) -> Self {
        Self { reads, ..self }
    }

    pub(crate) fn reads_latest(&self) -> bool {
        self.reads == Reads::Latest || self.isolation == Isolation::ReadCommitted
    }

    /// Checks that what it says makes a store, which can be held to the level `held`.
    pub(crate) fn validate(&self, held: Option<Isolation>) -> Result<(), Error> {
        let levels = [self.isolation].into_iter().chain(held);
        let of_snapshots =
            { levels }.find(|it| matches!(it, Isolation::Causal | Isolation::Snapshot));
        let locks = self.reads == Reads::Latest && self.isolation != Isolation::ReadCommitted;
        let cause = match (self.transactions, of_snapshots) {
            (_, Some(level)) if locks => {
                format!("says that its reads are `latest`, but those at `{level}` see a snapshot")
            }
            _ if self.has(Feature::SingleSteps) => return Ok(()),
            (Transactions::None, _) => "has no transactions, so it needs `single_steps`".into(),
            (Transactions::ReadOnly, _) if !self.has(Feature::Batch) => {
                "has only transactions that read, so it needs `single_steps` or `batch`".into()
            }
            _ => return Ok(()),
        };
        Err(Error::Usage(format!("{} {cause}", show::text(&self.name))))
    }

    /// Whether it has `feature`.
    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    /// Reads the `line` that answers `hello`.
    pub(crate) fn read(line: &[u8]) -> serde_json::Result<Watched<Self>> {
        let fields: serde_json::Value =
            serde_json::from_slice::<serde_json::Map<_, _>>(line)?.into();
        let Watched(hello, mut unknown) = Watched::deserialize(&fields)?;
        let names =
            fields["features"].as_array().into_iter().flatten().filter_map(|it| it.as_str());
        let names = names.filter(|name| Feature::named(name).is_none());
        unknown.extend(names.map(|name| Unknown::Feature(name.to_owned())));
        Ok(Watched(hello, unknown))
    }

    pub(crate) fn promises_against_power_loss(&self) -> bool {
        self.has(Feature::SurvivesPowerLoss) || self.has(Feature::PrefixAfterPowerLoss)
    }

    /// Holds it to its promises, at the level `held` or else the one that it claims.
    pub(crate) fn terms(&self, held: Option<Isolation>) -> Terms {
        let is_exact = self.has(Feature::ExactConflicts);
        Terms {
            held: held.unwrap_or(self.isolation),
            claimed: self.isolation,
            rule: if self.isolation == Isolation::ReadCommitted {
                MergeRule::CommitOrder
            } else {
                self.merge
            },
            reads: if self.reads_latest() { Reads::Latest } else { Reads::Snapshot },
            old_snapshots: self.has(Feature::OldSnapshots),
            mixed_isolation: self.has(Feature::MixedIsolation),
            refusals: if is_exact { Refusals::OnConflict } else { Refusals::OnOverlap },
            wrapping: self.has(Feature::Wrapping),
            ..Terms::default()
        }
    }
}

fn default_limit<const BYTES: usize>() -> usize {
    BYTES
}

fn is_default<T: Default + PartialEq>(field: &T) -> bool {
    *field == T::default()
}

/// A subject may be newer than the harness, so a feature without a name here is passed over.
fn known_features<'de, D: Deserializer<'de>>(from: D) -> Result<BTreeSet<Feature>, D::Error> {
    let names = Vec::<String>::deserialize(from)?;
    Ok(names.iter().filter_map(|name| Feature::named(name)).collect())
}
