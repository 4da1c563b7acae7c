//! The parts of a step, whatever its kind: its transaction, its keys, and what it needs of a subject.

use cobbledb_spec::machine::Way;
use cobbledb_spec::{Key, Value};

use super::{Begin, Feature, Step, Update};

/// The transaction of a bare step, by `&` or by `&mut`.
macro_rules! txn_of {
    ($step:expr) => {
        match $step {
            Step::Begin(Begin { txn, .. })
            | Step::Get { txn, .. }
            | Step::Put { txn, .. }
            | Step::Delete { txn, .. }
            | Step::Incr { txn, .. }
            | Step::Scan { txn, .. }
            | Step::Commit { txn, .. }
            | Step::Abort { txn }
            | Step::PrefixScan { txn, .. }
            | Step::DeleteRange { txn, .. }
            | Step::Cursor { txn, .. }
            | Step::Move { txn, .. }
            | Step::Close { txn, .. }
            | Step::Batch { txn, .. }
            | Step::CreateSpace { txn, .. }
            | Step::DropSpace { txn, .. } => Some(txn),
            _ => None,
        }
    };
}

impl Step {
    /// The transaction that the step belongs to or is, if any.
    pub fn txn(&self) -> Option<u64> {
        txn_of!(self.bare()).copied()
    }

    /// The step's `op` in JSON.
    pub fn op(&self) -> &'static str {
        match self {
            Self::Begin(_) => "begin",
            Self::Get { .. } => "get",
            Self::Put { .. } => "put",
            Self::Delete { .. } => "delete",
            Self::Incr { .. } => "incr",
            Self::Scan { .. } | Self::PrefixScan { .. } => "scan",
            Self::Commit { .. } => "commit",
            Self::Abort { .. } => "abort",
            Self::Flush => "flush",
            Self::Compact => "compact",
            Self::Sync => "sync",
            Self::Reopen => "reopen",
            Self::Crash => "crash",
            Self::DeleteRange { .. } => "delete_range",
            Self::Cursor { .. } => "cursor",
            Self::Move { .. } => "move",
            Self::Close { .. } => "close",
            Self::Batch { .. } => "batch",
            Self::CreateSpace { .. } => "create_space",
            Self::DropSpace { .. } => "drop_space",
            Self::Single(step) | Self::InSpace(_, step) => step.op(),
        }
    }

    /// The step inside any `Single` and `InSpace`.
    pub(crate) fn bare(&self) -> &Self {
        if let Self::Single(step) | Self::InSpace(_, step) = self { step.bare() } else { self }
    }

    pub(crate) fn bare_mut(&mut self) -> &mut Self {
        if let Self::Single(step) | Self::InSpace(_, step) = self { step.bare_mut() } else { self }
    }

    pub(crate) fn txn_mut(&mut self) -> Option<&mut u64> {
        txn_of!(self.bare_mut())
    }

    pub(crate) fn space(&self) -> u64 {
        match self {
            Self::InSpace(space, _) => *space,
            Self::Single(step) => step.space(),
            _ => 0,
        }
    }

    /// The spaces that must exist for it.
    pub(crate) fn spaces(&self) -> impl Iterator<Item = u64> {
        self.batched().iter().map(|update| update.space).chain([self.space()])
    }

    /// Whether it is of a kind that can name a space.
    pub(crate) fn takes_space(&self) -> bool {
        matches!(self.bare(), Self::Flush | Self::Compact | Self::Cursor { .. })
            || matches!(self.bare(), Self::Move { way: Way::Seek(_), .. })
            || self.can_be_single()
    }

    /// The same step in `space`, if it is of such a kind.
    pub(crate) fn in_space(self, space: u64) -> Self {
        match self {
            Self::Single(step) => step.in_space(space).single(),
            Self::InSpace(_, step) => step.in_space(space),
            step if space == 0 || !step.takes_space() => step,
            step => Self::InSpace(space, step.into()),
        }
    }

    pub(crate) fn is_single(&self) -> bool {
        matches!(self, Self::Single(_)) || matches!(self, Self::InSpace(_, it) if it.is_single())
    }

    pub(crate) fn can_be_single(&self) -> bool {
        self.updated_key().is_some()
            || matches!(self.bare(), Self::Get { .. } | Self::DeleteRange { .. })
            || matches!(self.bare(), Self::Scan { .. } | Self::PrefixScan { .. })
    }

    pub(crate) fn single(self) -> Self {
        Self::Single(self.into())
    }

    /// Whether it is a whole transaction.
    pub(crate) fn stands_alone(&self) -> bool {
        self.is_single() || self.changes_spaces() || matches!(self, Self::Batch { .. })
    }

    pub(crate) fn changes_spaces(&self) -> bool {
        matches!(self, Self::CreateSpace { .. } | Self::DropSpace { .. })
    }

    /// Whether it is a commit, or updates and commits in one.
    pub(crate) fn commits(&self) -> bool {
        matches!(self, Self::Commit { .. }) || (self.stands_alone() && self.is_update())
    }

    pub(crate) fn is_read(&self) -> bool {
        matches!(self.bare(), Self::Get { .. } | Self::Move { .. })
            || matches!(self.bare(), Self::Scan { .. } | Self::PrefixScan { .. })
    }

    pub(crate) fn is_update(&self) -> bool {
        self.updated_key().is_some()
            || self.changes_spaces()
            || matches!(self.bare(), Self::DeleteRange { .. } | Self::Batch { .. })
    }

    pub(crate) fn is_reverse(&self) -> bool {
        matches!(self.bare(), Self::Scan { reverse, .. } | Self::PrefixScan { reverse, .. } if *reverse)
    }

    /// Whether it has bounds that are equal or the wrong way round.
    pub(crate) fn is_inverted(&self) -> bool {
        matches!(self.bare(), Self::Scan { range, .. } | Self::DeleteRange { range, .. } if range.is_inverted())
    }

    /// Whether it is a flush or a compaction.
    pub(crate) fn maintains(&self) -> bool {
        matches!(self.bare(), Self::Flush | Self::Compact)
    }

    /// Whether the subject is killed while it takes this step.
    pub(crate) fn crashes(&self) -> bool {
        matches!(self, Self::Commit { crash: true, .. } | Self::Batch { crash: true, .. })
    }

    /// The same step with no crash in it.
    pub(crate) fn calm(&self) -> Self {
        let mut step = self.clone();
        if let Self::Commit { crash, .. } | Self::Batch { crash, .. } = &mut step {
            *crash = false;
        }
        step
    }

    /// Whether it ends every running transaction.
    pub(crate) fn restarts(&self) -> bool {
        matches!(self, Self::Reopen | Self::Crash) || self.crashes()
    }

    /// Its updates, if it is a batch.
    pub(crate) fn batched(&self) -> &[Update] {
        if let Self::Batch { updates, .. } = self { updates } else { &[] }
    }

    /// The key that it updates, if it is an update of one key.
    pub(crate) fn updated_key(&self) -> Option<&Key> {
        match self.bare() {
            Self::Put { key, .. } | Self::Delete { key, .. } | Self::Incr { key, .. } => Some(key),
            _ => None,
        }
    }

    /// The keys that it names to update, each after its space.
    pub(crate) fn updated_keys(&self) -> impl Iterator<Item = (u64, &Key)> {
        let batched = self.batched().iter().map(|update| (update.space, &update.key));
        batched.chain(self.updated_key().map(|key| (self.space(), key)))
    }

    /// What it adds to the size of its transaction.
    pub(crate) fn updated_bytes(&self) -> usize {
        let size = |value: &Value| value.as_bytes().map_or(size_of::<i64>(), <[u8]>::len);
        let keys = self.keys().filter(|_| self.is_update()).map(Vec::len);
        let amount = matches!(self.bare(), Self::Incr { .. }).then_some(size_of::<i64>());
        keys.chain(self.values().map(size)).chain(amount).sum()
    }

    /// Its keys, or the bounds that it has.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        let keys = match self.bare() {
            Self::Get { key, .. }
            | Self::PrefixScan { prefix: key, .. }
            | Self::Move { way: Way::Seek(key), .. } => [Some(key), None],
            Self::Scan { range, .. }
            | Self::DeleteRange { range, .. }
            | Self::Cursor { range, .. } => [range.from.as_ref(), range.to.as_ref()],
            _ => [self.updated_key(), None],
        };
        keys.into_iter().flatten().chain(self.batched().iter().map(|update| &update.key))
    }

    pub(crate) fn keys_mut(&mut self) -> Vec<&mut Key> {
        match self.bare_mut() {
            Self::Get { key, .. }
            | Self::Put { key, .. }
            | Self::Delete { key, .. }
            | Self::Incr { key, .. }
            | Self::PrefixScan { prefix: key, .. }
            | Self::Move { way: Way::Seek(key), .. } => vec![key],
            Self::Scan { range, .. }
            | Self::DeleteRange { range, .. }
            | Self::Cursor { range, .. } => range.from.iter_mut().chain(&mut range.to).collect(),
            Self::Batch { updates, .. } => updates.iter_mut().map(|it| &mut it.key).collect(),
            _ => Vec::new(),
        }
    }

    /// The values that it puts.
    pub(crate) fn values(&self) -> impl Iterator<Item = &Value> {
        let own = if let Self::Put { value, .. } = self.bare() { Some(value) } else { None };
        own.into_iter().chain(self.batched().iter().flat_map(|update| &update.value))
    }

    pub(crate) fn values_mut(&mut self) -> Vec<&mut Value> {
        match self.bare_mut() {
            Self::Put { value, .. } => vec![value],
            Self::Batch { updates, .. } => {
                updates.iter_mut().flat_map(|it| &mut it.value).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The features without which a subject cannot be sent this step. To open a cursor takes either of
    /// two, and so neither is among them.
    pub(crate) fn needs(&self) -> impl Iterator<Item = Feature> {
        use Feature as F;
        let own = match self.bare() {
            Self::Begin(begin) => begin.snapshot_of.map(|_| F::OldSnapshots),
            Self::Incr { .. } => Some(F::Incr),
            Self::Delete { .. } => Some(F::Delete),
            Self::Scan { reverse: false, .. } => Some(F::Scan),
            Self::PrefixScan { .. } => Some(F::PrefixScan),
            Self::DeleteRange { .. } => Some(F::DeleteRange),
            Self::Move { way, .. } => Some(if way.takes() { F::Iterators } else { F::Cursors }),
            Self::Batch { .. } => Some(F::Batch),
            Self::Flush => Some(F::Flush),
            Self::Compact => Some(F::Compact),
            Self::Sync => Some(F::Sync),
            Self::Reopen => Some(F::Persistent),
            Self::Crash => Some(F::SurvivesKill),
            _ => None,
        };
        let bytes = self.keys().map(Vec::as_slice).chain(self.values().flat_map(Value::as_bytes));
        let others = [
            (F::MixedIsolation, matches!(self, Self::Begin(Begin { isolation: Some(_), .. }))),
            (F::SingleSteps, self.is_single()),
            (F::Keyspaces, self.changes_spaces() || self.spaces().any(|space| space != 0)),
            (F::ReverseScan, self.is_reverse()),
            (F::ReverseScan, matches!(self, Self::Move { way: Way::Back, .. })),
            (F::SurvivesKill, self.crashes()),
            (F::Delete, self.batched().iter().any(|update| update.value.is_none())),
            (F::Incr, self.values().any(|value| value.as_counter().is_some())),
            (F::Binary, { bytes }.any(|bytes| str::from_utf8(bytes).is_err())),
        ];
        own.into_iter().chain(others.into_iter().filter_map(|(need, has)| has.then_some(need)))
    }
}
