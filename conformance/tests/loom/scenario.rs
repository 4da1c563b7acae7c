//! A few clients on the real manager and a small real store.

use std::sync::Arc;

use cobbledb::{
    Durability, Isolation, Result,
    store::{Journal, KeyRange, Map, Store, WalMemtable},
    txn::Manager,
};
use cobbledb_conformance::sim::{Disk, Fault};

use crate::racing::{
    Reached,
    judge::{self, History, Verdict},
    run::{Run, Site},
    runtime::{SLEEPS, Threads},
    script::{Script, get, transact},
};

const LOG: &str = "/log";

#[derive(Clone)]
pub(crate) struct Scenario {
    /// Done before the race.
    pub(crate) before: Script,
    pub(crate) clients: Arc<[Script]>,
    pub(crate) after: Script,
    pub(crate) retention: u64,
}

impl Site for Disk {
    fn has_failed(&self) -> bool {
        self.counts().faults > 0
    }
}

impl Scenario {
    /// The clients race, and then `x` and `y` are read.
    pub(crate) fn new(clients: impl Into<Arc<[Script]>>) -> Self {
        let after = vec![transact(Isolation::Serializable, [get("x"), get("y")])];
        Self { before: Script::new(), clients: clients.into(), after, retention: 0 }
    }

    pub(crate) fn on<R: Threads>(&self, store: impl Store + 'static) -> Verdict<Reached> {
        Ok(self.run::<R>(Arc::new(store), Arc::new(()))?.reached)
    }

    pub(crate) fn on_map<R: Threads>(&self) -> Verdict<Reached> {
        self.on::<R>(Map::<R>::default())
    }

    pub(crate) fn on_journal<R: Threads>(&self) -> Verdict<Reached> {
        self.on::<R>(Journal::<R>::default())
    }

    /// The power fails at the end. Before that, `fault` befalls the disk after so many calls.
    pub(crate) fn on_pair<R: Threads>(&self, fault: Option<(u64, Fault)>) -> Verdict<Reached> {
        let disk = Disk::new(1);
        let pair = WalMemtable::<R>::create_in(&disk.location(LOG), Durability::Sync).unwrap();
        if let Some((calls, fault)) = fault {
            disk.schedule(disk.counts().calls + calls, fault);
        }
        let history = self.run::<R>(Arc::new(pair), Arc::new(disk.clone()))?;

        disk.lose_power();
        let recovered =
            WalMemtable::recover(disk.location(LOG), Durability::Sync).and_then(|pair| {
                let reader = Manager::new(pair).begin(Isolation::Causal)?;
                reader.scan(KeyRange::default()).collect::<Result<Vec<_>>>()
            });
        let contents = recovered.map_err(|error| format!("recovery fails: {error}"))?;
        history.judge_survivors(&contents, history.visible(), judge::spec)?;
        Ok(history.reached)
    }

    fn run<R: Threads>(&self, store: Arc<dyn Store>, site: Arc<dyn Site>) -> Verdict<History> {
        let run = Run::<R>::new(store, site, self.retention, false);
        run.alone(&self.before);
        run.race(&self.clients);
        run.alone(&self.after);

        let mut history = run.take_history();
        // A commit joins a group only by waiting, and the first to wait in a round always spins.
        let (has_slept, reached) = (SLEEPS.get() > 0, &mut history.reached);
        reached.note("spin, then sleep", has_slept);
        reached.note("spin without sleep", !has_slept && reached.has("group commit"));
        history.judge(judge::spec).map(|()| history)
    }
}
