//! What cases may contain: the subject's features, less what the user leaves out.

use std::collections::BTreeSet;

use crate::protocol::{Campaign, Error, Feature, Hello, Transactions, named_enum};

named_enum! {
    /// Something that cases contain by default, and that needs no feature of its own.
    #[derive(PartialOrd, Ord)]
    pub(crate) enum Ingredient {
        Abort "abort"
        Bulk "bulk"
        CrashDuringCommit "crash_during_commit"
        EmptyValues "empty_values"
        ExtremeCounters "extreme_counters"
        Faults "faults"
        InvertedScans "inverted_scans"
        LargeValues "large_values"
        LongKeys "long_keys"
        LongSnapshots "long_snapshots"
        MixedTypes "mixed_types"
        OddKeys "odd_keys"
        Races "races"
    }
}

/// What `--without` has named.
#[derive(Clone, Debug, Default)]
pub(crate) struct Omissions {
    features: BTreeSet<Feature>,
    ingredients: BTreeSet<Ingredient>,
    campaigns: BTreeSet<Campaign>,
}

impl Omissions {
    pub(crate) fn parse(names: &[String]) -> Result<Self, Error> {
        let mut omitted = Self::default();
        for name in names {
            let ingredient = Ingredient::named(name);
            omitted.ingredients.extend(ingredient);
            omitted.campaigns.extend(Campaign::named(name));
            omitted.features.extend(match (name.as_str(), Feature::named(name)) {
                ("reopen", _) => vec![Feature::Persistent],
                ("crash", _) => vec![Feature::SurvivesKill],
                (_, Some(Feature::Persistent)) => vec![Feature::Persistent, Feature::SurvivesKill],
                (_, Some(Feature::Scan)) => {
                    vec![Feature::Scan, Feature::ReverseScan, Feature::PrefixScan]
                }
                (_, Some(Feature::SingleWriter)) => {
                    let cause = "`single_writer` is a limit of the subject, and cannot be left out";
                    return Err(Error::Usage(cause.to_owned()));
                }
                (_, Some(feature)) => vec![feature],
                _ if ingredient.is_some() || Campaign::named(name).is_some() => vec![],
                _ => return Err(unknown(name)),
            });
        }
        Ok(omitted)
    }
}

fn unknown(name: &str) -> Error {
    let features = Feature::ALL.iter().filter(|&&feature| feature != Feature::SingleWriter);
    let mut known: Vec<&str> = features.map(|feature| feature.name()).collect();
    known.extend(Ingredient::ALL.iter().map(|it| it.name()).chain(["crash", "reopen"]));
    known.extend(Campaign::ALL.iter().map(|it| it.name()));
    known.sort_unstable();
    Error::Usage(format!("cannot leave out {name:?}: the kinds are {}", known.join(", ")))
}

/// All that the generator needs to know of a subject.
#[derive(Clone, Debug)]
pub(crate) struct Menu {
    /// The subject's, without the features that are left out.
    pub(crate) hello: Hello,
    omitted: BTreeSet<Ingredient>,
    omitted_campaigns: BTreeSet<Campaign>,
    /// Whether `read_only_begin` is left out, so that every transaction begins as a writer if it can.
    are_all_writers: bool,
}

impl Menu {
    pub(crate) fn new(hello: &Hello, omitted: &Omissions) -> Self {
        let mut hello = hello.clone();
        let is_omitted = |feature: &Feature| omitted.features.contains(feature);
        let are_all_writers = is_omitted(&Feature::ReadOnlyBegin)
            && hello.transactions == Transactions::ReadWrite
            && !hello.has(Feature::SingleWriter);
        hello.features.retain(|feature| *feature == Feature::ReadOnlyBegin || !is_omitted(feature));
        if hello.reads_latest() {
            // Each of these is about a snapshot.
            use Feature::*;
            hello
                .features
                .retain(|it| ![OldSnapshots, MixedIsolation, Iterators, Cursors].contains(it));
        }
        Self {
            hello,
            omitted: omitted.ingredients.clone(),
            omitted_campaigns: omitted.campaigns.clone(),
            are_all_writers,
        }
    }

    /// The `write` of a `begin`.
    pub(super) fn says_write(&self, may_write: bool) -> bool {
        (may_write || self.are_all_writers) && self.hello.is_told_of_writers()
    }

    pub(super) fn has_cursors(&self) -> bool {
        (self.has(Feature::Iterators) || self.has(Feature::Cursors))
            && self.hello.transactions != Transactions::None
    }

    pub(crate) fn has(&self, feature: Feature) -> bool {
        self.hello.has(feature)
    }

    pub(crate) fn allows(&self, ingredient: Ingredient) -> bool {
        !self.omitted.contains(&ingredient)
    }

    pub(crate) fn allows_campaign(&self, campaign: Campaign) -> bool {
        !self.omitted_campaigns.contains(&campaign)
    }

    /// Whether the subject can be sent these bytes as a key or value, their length aside.
    pub(super) fn can_spell(&self, bytes: &[u8]) -> bool {
        self.has(Feature::Binary) || str::from_utf8(bytes).is_ok()
    }

    /// The longest key to generate. It leaves room in a transaction for a value.
    pub(super) fn max_key(&self) -> usize {
        let most = if self.allows(Ingredient::LongKeys) { 128 << 10 } else { 32 };
        self.hello.max_key_bytes.min(self.hello.max_txn_bytes / 2).clamp(1, most)
    }
}
