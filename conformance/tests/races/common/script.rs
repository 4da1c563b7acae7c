//! What a client is to do.

use cobbledb::store::Direction;
use cobbledb_spec::{Effect, Isolation, Key, KeyRange};

pub(crate) type Script = Vec<Action>;

#[derive(Clone, Debug)]
pub(crate) enum Action {
    /// Takes the steps, and then asks to commit.
    Transact(Isolation, Start, Vec<Step>),
    /// A one-call update.
    Apply(Key, Effect),
    Flush,
    Compact,
    Close,
    Levelled(LevelledCall),
}

/// A call that only the levelled store has.
#[derive(Clone, Copy, Debug)]
pub(crate) enum LevelledCall {
    Sync,
    Verify,
    Backup,
}

/// Which snapshot a transaction asks for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Start {
    Newest,
    /// The one this many commits back, which may no longer be kept.
    Back(u64),
    /// That of the transaction which the client has left open, or else the newest.
    Twin,
}

#[derive(Clone, Debug)]
pub(crate) enum Step {
    Get(Key),
    /// Reads the first entry, follows the script, and then reads the rest.
    Scan(KeyRange, Direction, Script),
    Update(Key, Effect),
    /// Leaves the transaction open, and follows the script.
    Meanwhile(Script),
    Abort,
}

pub(crate) fn transact(isolation: Isolation, steps: impl Into<Vec<Step>>) -> Action {
    Action::Transact(isolation, Start::Newest, steps.into())
}

pub(crate) fn apply(key: &str, effect: Effect) -> Action {
    Action::Apply(key.into(), effect)
}

pub(crate) fn get(key: &str) -> Step {
    Step::Get(key.into())
}

pub(crate) fn scan() -> Step {
    Step::Scan(KeyRange::default(), Direction::Forward, Script::new())
}

pub(crate) fn assign(key: &str, count: i64) -> Step {
    Step::Update(key.into(), Effect::assign(count))
}

pub(crate) fn incr(key: &str, amount: i64) -> Step {
    Step::Update(key.into(), Effect::Incr(amount))
}
