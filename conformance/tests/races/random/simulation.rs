//! One execution of the whole levelled store, on shuttle's threads and the simulated disk.
//!
//! Clients race with one another and with the flush and compaction threads. Any of them can be
//! switched out at each lock, atomic and I/O call. One client may close the store under the others,
//! and the disk may fail. In the end the power fails, and the store and its backups are recovered.

use std::{
    collections::BTreeSet,
    path::Path,
    sync::{Arc, Mutex},
};

use cobbledb::{Durability, Isolation, store::Store};
use cobbledb_conformance::sim::{Call, Disk, Fault, Op};
use fastrand::Rng;

use crate::{
    common::levelled::{DB, LevelledBackend, recover},
    common::{
        Reached, Verdict,
        clients::Clients,
        planted::AppliesLate,
        runtime::Threads,
        script::{Action, Script, scan, transact},
    },
    random::search::{Shuttle, switch},
    random::workload::{Settings, Workload},
};

/// One level for all transactions, or any of them.
pub(crate) const MIXES: [&[Isolation]; 4] =
    [&[Isolation::Causal], &[Isolation::Snapshot], &[Isolation::Serializable], Isolation::ALL];

const ACTIONS: usize = 36;
/// Faults are spread over this many I/O calls, which is about what an execution makes.
const CALLS: u64 = 300;

/// A bug to put in, for the search to find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bug {
    /// With no faults and no upkeep, so that only a race can show it.
    AppliesLate,
    /// The store buffers its commits, and is held to the promise of syncing them.
    NeverSyncs,
}

pub(crate) fn simulate(rng: &mut Rng, bug: Option<Bug>) -> Verdict<Reached> {
    let (disk, settings) = (Disk::new(rng.u64(..)), Settings::tiny(rng, 6));
    let options = match bug {
        Some(Bug::NeverSyncs) => settings.options.durability(Durability::Buffered),
        _ => settings.options,
    };
    let backend = LevelledBackend::<Shuttle>::open(disk.location("/"), Some(disk.clone()), options);
    let is_calm = bug == Some(Bug::AppliesLate);
    let store: Arc<dyn Store> = match is_calm {
        true => Arc::new(AppliesLate::<Shuttle>::new(backend.store.clone())),
        false => backend.store.clone(),
    };
    let faults = [None, None, Some(Fault::PowerLoss), Some(Fault::PowerLoss), Some(Fault::Fail)];
    let fault = faults[rng.usize(..faults.len())].filter(|_| !is_calm);
    let observer = IoObserver::set(&disk, fault.map(|fault| (rng.u64(..CALLS), fault)));

    let levels = MIXES[rng.usize(..MIXES.len())];
    let upkeep = if is_calm { 0 } else { [0, 60, 200][rng.usize(..3)] };
    let is_synced = settings.durability == Durability::Sync;
    let clients = Clients::<Shuttle>::new(store, backend.clone(), settings.retention, is_synced);
    clients.race(&scripts(rng, levels, upkeep));
    clients.alone(&[transact(levels[0], [scan()])]);

    // The background threads may still be at work. Closing only lets them end.
    let (history, mut reached) = (clients.take_history(), backend.reached());
    disk.lose_power();
    let _ = backend.store.close();

    let root = disk.fork(0).location("/");
    let (visible, contents) = (history.visible(), recover(root.join(DB))?);
    let owed = if is_synced { visible } else { history.persisted.min(visible) };
    let survived = history.judge_recovery(&contents, owed)?;
    backend.judge_backups(&root, &history)?;

    reached.note("buffered commit lost", survived < visible);
    reached.note("unacknowledged commit survived", survived > visible);
    let has_stalled = reached.has("back-pressure");
    reached.note("waiting for a background thread", has_stalled && settings.has_threads);
    reached.note("helping in its place", has_stalled && !settings.has_threads);
    reached.add(observer.lock().unwrap().reached.clone());
    reached.add(history.reached);
    Ok(reached)
}

fn scripts(rng: &mut Rng, levels: &'static [Isolation], upkeep: u32) -> Arc<[Script]> {
    let (keys, clients) = ([2, 5, 12][rng.usize(..3)], rng.usize(2..=4));
    let mut workload = Workload::new(rng, levels, keys, upkeep);
    let mut scripts = Vec::from_iter((0..clients).map(|_| workload.script(ACTIONS / clients)));
    for _ in 0..[0, 0, 0, 1, 2][rng.usize(..5)] {
        let script = &mut scripts[rng.usize(..clients)];
        script.insert(rng.usize(script.len() / 2..=script.len()), Action::Close);
    }
    scripts.into()
}

/// Tells from the I/O calls what was going on at once.
#[derive(Default)]
struct IoObserver {
    /// The threads that have created a checkpoint of the store and not yet synced it.
    folding: BTreeSet<u64>,
    reached: Reached,
}

impl IoObserver {
    /// Makes each I/O call a place to switch threads, and has `fault` befall one of them.
    fn set(disk: &Disk, fault: Option<(u64, Fault)>) -> Arc<Mutex<Self>> {
        let fault = fault.map(|(calls, fault)| (disk.counts().calls + calls, fault));
        fault.inspect(|&(call, fault)| disk.schedule(call, fault));
        let observer = Arc::new(Mutex::new(Self::default()));
        let shared = observer.clone();
        disk.before_each_call(move |disk, call| {
            switch();
            let (thread, number) = (Shuttle::current(), disk.counts().calls);
            let fault = fault.filter(|&(call, _)| call == number).map(|(_, fault)| fault);
            shared.lock().unwrap().see(thread, call, fault);
        });
        observer
    }

    fn see(&mut self, thread: u64, call: &Call<'_>, fault: Option<Fault>) {
        if !call.path.starts_with(Path::new("/").join(DB)) {
            return;
        }
        let is_a = |kind: &str| call.path.extension().is_some_and(|extension| extension == kind);
        match call.op {
            Op::Create if is_a("ckpt") => _ = self.folding.insert(thread),
            Op::Sync if is_a("ckpt") => _ = self.folding.remove(&thread),
            _ => {}
        }
        let (reached, folds) = (&mut self.reached, self.folding.len());
        let (is_logging, is_cut) =
            (call.op == Op::Write && is_a("wal"), fault == Some(Fault::PowerLoss));
        reached.note("flush beside a compaction", folds > 1);
        reached.note("commit beside a fold", is_logging && folds > 0);
        reached.note("power loss in a log", is_cut && is_a("wal"));
        reached.note("power loss in a fold", is_cut && folds > 0);
        let is_manifest = call.path.file_stem().is_some_and(|stem| stem == "MANIFEST");
        reached.note("power loss in the MANIFEST", is_cut && is_manifest);
        reached.note("one failed call", fault == Some(Fault::Fail));
    }
}
