//! A few clients on the real manager and a real store.

use std::sync::Arc;

use cobbledb::{Isolation, Timestamp, store::Store};
use cobbledb_conformance::sim::{Disk, Fault, Op};

use super::stores::{CHECKPOINTED, Kind};
use crate::common::{
    Reached, Verdict,
    clients::{Backend, Clients},
    runtime::{PAUSES, SLEEPS, Threads},
    script::{Script, get, transact},
};

pub(crate) const PATH: &str = "/store";

#[derive(Clone)]
pub(crate) struct Scenario {
    /// Done before the race.
    pub(crate) before: Script,
    pub(crate) clients: Arc<[Script]>,
    pub(crate) after: Script,
    pub(crate) retention: u64,
    /// Whether commits wait for each other as they do for a store that syncs.
    pub(crate) is_paced: bool,
    /// It befalls the disk after so many calls of the race.
    pub(crate) fault: Option<(u64, Fault)>,
}

impl Backend for Disk {
    fn has_failed(&self) -> bool {
        self.counts().faults > 0
    }
}

impl Scenario {
    /// The clients race, and then `x` and `y` are read.
    pub(crate) fn new(clients: impl Into<Arc<[Script]>>) -> Self {
        let after = vec![transact(Isolation::Serializable, [get("x"), get("y")])];
        let (before, clients) = (Script::new(), clients.into());
        Self { before, clients, after, retention: 0, is_paced: false, fault: None }
    }

    pub(crate) fn on<R: Threads>(&self, kind: Kind) -> Verdict<Reached> {
        let disk = disk::<R>();
        self.on_store::<R>(kind.create::<R>(&disk.location(PATH)).unwrap(), kind, &disk)
    }

    /// Runs on a new `store` that should behave like one of `kind`. In the end the power fails.
    pub(crate) fn on_store<R: Threads>(
        &self,
        store: Arc<dyn Store>,
        kind: Kind,
        disk: &Disk,
    ) -> Verdict<Reached> {
        let clients =
            Clients::<R>::new(store, Arc::new(disk.clone()), self.retention, self.is_paced);
        if kind == Kind::Checkpoint {
            clients.assume_committed(Timestamp(1), CHECKPOINTED);
        }
        clients.alone(&self.before);
        self.fault.inspect(|&(calls, fault)| disk.schedule(disk.counts().calls + calls, fault));
        clients.race(&self.clients);
        clients.alone(&self.after);

        let mut history = clients.take_history();
        let (has_slept, reached) = (SLEEPS.get() > 0, &mut history.reached);
        if self.is_paced {
            // Followers sleep at once, so only a leader pauses.
            reached.note("leader waited for company", PAUSES.get() > 0);
        } else {
            // A commit joins a group only by waiting, and the first to wait in a round always spins.
            reached.note("spin, then sleep", has_slept);
            reached.note("spin without sleep", !has_slept && reached.has("group commit"));
        }

        disk.lose_power();
        let recovered = kind.recover(disk.fork(0).location(PATH));
        match recovered.map_err(|error| format!("recovery fails: {error}"))? {
            Some(contents) => _ = history.judge_recovery(&contents, history.visible())?,
            None => history.judge()?,
        }
        Ok(history.reached)
    }
}

/// A disk on which opening a file races with removing one. loom reorders only what it sees conflict.
pub(crate) fn disk<R: Threads>() -> Disk {
    let (disk, names) = (Disk::new(1), R::mutex(()));
    disk.before_each_call(move |_, call| {
        if matches!(call.op, Op::Open | Op::Remove) {
            drop(R::lock(&names));
        }
    });
    disk
}
