//! Clients that follow their scripts on a manager, and record all that they are told.

use std::{
    mem,
    sync::{Arc, Mutex, MutexGuard},
};

use cobbledb::{
    Error, Result,
    store::{Direction, Snapshots, Store, TxnId},
    txn::{Coordinator, Manager},
};
use cobbledb_conformance::race::{End, Entry};
use cobbledb_spec::{Effect, Isolation, Key, Op, Outcome, Timestamp, Transaction};

use super::{
    history::History,
    recording::RecordingStore,
    runtime::{Threads, together},
    script::{Action, LevelledCall, Script, Start, Step},
};

/// What clients need to know of the store and its disk, beyond [`Store`].
pub(crate) trait Backend: Send + Sync {
    /// Whether the disk has failed, which excuses errors from then on.
    fn has_failed(&self) -> bool {
        false
    }

    fn compactions(&self) -> u64 {
        0
    }

    /// Every commit below `acknowledged` had returned before `kept` was taken.
    fn perform(
        &self,
        call: LevelledCall,
        _kept: &Snapshots,
        _acknowledged: Timestamp,
    ) -> Result<()> {
        panic!("this store cannot {call:?}")
    }
}

pub(crate) struct Clients<R: Threads> {
    manager: Manager<RecordingStore, R>,
    backend: Arc<dyn Backend>,
    retention: u64,
    first: Timestamp,
    record: Mutex<Record>,
}

#[derive(Default)]
struct Record {
    history: History,
    clock: u64,
    /// Above every commit that has returned.
    acknowledged: Timestamp,
    is_closing: bool,
}

#[derive(Clone, Copy)]
struct Client {
    number: u64,
    /// The snapshot of the transaction that it has left open.
    open: Option<Timestamp>,
}

impl<R: Threads> Clients<R> {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        backend: Arc<dyn Backend>,
        retention: u64,
        syncs: bool,
    ) -> Arc<Self> {
        let manager = Manager::paced(RecordingStore::new(store, R::current), retention, syncs);
        let first = manager.kept().newest();
        Arc::new(Self { manager, backend, retention, first, record: Mutex::default() })
    }

    /// Gives each script a thread, and returns when all are done.
    pub(crate) fn race(self: &Arc<Self>, scripts: &Arc<[Script]>) {
        let (clients, scripts) = (self.clone(), scripts.clone());
        together::<R, _>(scripts.len(), move |index| {
            clients.follow(Client { number: index as u64, open: None }, &scripts[index]);
        });
    }

    /// Follows a script on this thread.
    pub(crate) fn alone(&self, script: &[Action]) {
        self.follow(Client { number: 0, open: None }, script);
    }

    /// Records a commit that the store came with.
    pub(crate) fn assume_committed(&self, ct: Timestamp, (key, effect): (&str, Effect)) {
        let (ops, outcome) = (vec![Op::Update(key.into(), effect)], Outcome::Committed(Some(ct)));
        let txn = Transaction::new(u64::MAX, Isolation::Serializable, ct, ops, outcome);
        self.push(Entry { txn, end: End::Committed, due: ct, asked: 0, ended: 0 });
    }

    pub(crate) fn take_history(&self) -> History {
        let mut history = mem::take(&mut self.record().history);
        history.reached.note("group commit", self.manager.store().largest_group() > 1);
        history
    }

    fn follow(&self, client: Client, script: &[Action]) {
        for action in script {
            let acknowledged = self.acknowledged();
            let persisted = |()| {
                let history = &mut self.record().history;
                history.persisted = history.persisted.max(acknowledged);
            };
            let done = match action {
                Action::Transact(isolation, start, steps) => {
                    self.transact(client, *isolation, *start, steps)
                }
                Action::Apply(key, effect) => self.apply(client, key, effect),
                Action::Flush => self.manager.flush().map(persisted),
                Action::Compact => self.manager.compact().map(persisted),
                Action::Close => {
                    self.record().is_closing = true;
                    self.manager.close().map(|()| self.closed())
                }
                Action::Levelled(call) => {
                    let done = self.backend.perform(*call, &self.manager.kept(), acknowledged);
                    if matches!(call, LevelledCall::Sync) { done.map(persisted) } else { done }
                }
            };
            done.unwrap_or_else(|error| self.excuse(action, &error));
        }
    }

    /// A close that succeeds vouches for the commits that were under way, too.
    fn closed(&self) {
        // After a failure only the first close reports it.
        if !self.backend.has_failed() {
            self.record().history.persisted = Timestamp::MAX;
        }
    }

    fn excuse(&self, action: &Action, error: &Error) {
        let has_failed = self.backend.has_failed();
        let mut record = self.record();
        let is_excused = match error {
            Error::Closed => record.is_closing,
            Error::Io { .. } | Error::OutcomeUnknown(_) | Error::Stopped(_) => has_failed,
            _ => false,
        };
        if !is_excused {
            record.history.errors.push(format!("{error:?} from {action:?}"));
        }
    }

    fn transact(
        &self,
        client: Client,
        isolation: Isolation,
        start: Start,
        steps: &[Step],
    ) -> Result<()> {
        let acknowledged = self.acknowledged();
        let at = match start {
            Start::Newest => None,
            Start::Back(by) => Some(Timestamp(acknowledged.0.saturating_sub(by)).max(self.first)),
            Start::Twin => client.open,
        };
        let begun = match at {
            Some(st) => self.manager.begin_at(st, isolation),
            None => self.manager.begin(isolation),
        };
        let mut txn = match begun {
            Err(Error::SnapshotTooOld { requested, .. }) if self.may_be_gone(client, requested) => {
                self.reach("snapshot too old", true);
                return Ok(());
            }
            begun => begun?,
        };
        let (id, st) = (self.manager.store().last_begun().unwrap(), txn.snapshot());
        self.reach("old snapshot", st < acknowledged);
        let mut told = Transaction::new(id.0, isolation, st, Vec::new(), Outcome::Aborted);
        told.client = at.is_none().then_some(client.number);

        let client = Client { open: Some(st), ..client };
        let took =
            steps.iter().try_for_each(|step| self.take_step(client, step, &mut txn, &mut told));
        let (asked, due) = (self.tick(), at.unwrap_or(acknowledged));
        if took.is_err() || matches!(steps.last(), Some(Step::Abort)) {
            txn.abort();
            self.push(Entry { txn: told, end: End::Aborted, due, asked, ended: asked });
            return took;
        }
        self.end(told, due, asked, txn.commit())
    }

    fn may_be_gone(&self, client: Client, st: Timestamp) -> bool {
        client.open != Some(st) && st.0 + self.retention < self.manager.kept().newest().0
    }

    fn take_step(
        &self,
        client: Client,
        step: &Step,
        txn: &mut Coordinator<RecordingStore, R>,
        told: &mut Transaction,
    ) -> Result<()> {
        match step {
            Step::Get(key) => told.ops.push(Op::Get(key.clone(), txn.read(key)?)),
            Step::Update(key, effect) => {
                txn.update(key, effect.clone())?;
                told.ops.push(Op::Update(key.clone(), effect.clone()));
            }
            Step::Scan(range, direction, script) => {
                let (mut scan, is_forward) =
                    (txn.scan(range.clone()), *direction == Direction::Forward);
                let mut next = || if is_forward { scan.next() } else { scan.next_back() };
                let mut entries = Vec::from_iter(next().transpose()?);
                let was_compacted = self.meanwhile(client, script, told);
                while let Some(entry) = next() {
                    entries.push(entry?);
                }
                self.reach("scan across a compaction", was_compacted && entries.len() > 1);
                if !is_forward {
                    entries.reverse();
                }
                told.ops.push(Op::Scan(range.clone(), entries));
            }
            Step::Meanwhile(script) => {
                let was_compacted = self.meanwhile(client, script, told);
                self.reach("transaction across a compaction", was_compacted);
            }
            Step::Abort => {}
        }
        Ok(())
    }

    /// Follows `script` while `open` waits, and tells whether a compaction ended in that time.
    fn meanwhile(&self, client: Client, script: &[Action], open: &mut Transaction) -> bool {
        if script.is_empty() {
            return false;
        }
        // It began before the client's next transactions, and so need not see them.
        open.client = None;
        let before = self.backend.compactions();
        self.follow(client, script);
        self.backend.compactions() > before
    }

    /// It is recorded as it is promised: serial, and begun in the instant that it commits.
    fn apply(&self, client: Client, key: &Key, effect: &Effect) -> Result<()> {
        let store = self.manager.store();
        let (earlier, due, asked) = (store.last_begun(), self.acknowledged(), self.tick());
        let applied = self.manager.apply(key, effect.clone());
        let Some(id) = store.last_begun().filter(|&id| Some(id) != earlier) else {
            return applied;
        };
        let (ct, ops) = (store.ct(id), vec![Op::Update(key.clone(), effect.clone())]);
        let st = ct.unwrap_or(due.max(self.first));
        let mut told = Transaction::new(id.0, Isolation::Serializable, st, ops, Outcome::Aborted);
        told.client = Some(client.number);
        match applied {
            Err(Error::Conflict) => applied,
            applied => self.end(told, due, asked, applied.map(|()| ct)),
        }
    }

    fn end(
        &self,
        mut txn: Transaction,
        due: Timestamp,
        asked: u64,
        answer: Result<Option<Timestamp>>,
    ) -> Result<()> {
        let (end, outcome) = match &answer {
            Ok(ct) => (End::Committed, Outcome::Committed(*ct)),
            Err(Error::Conflict) => (End::Refused, Outcome::Aborted),
            Err(Error::OutcomeUnknown(_)) => {
                txn.client = None;
                (End::Unknown, Outcome::Committed(self.manager.store().ct(TxnId(txn.id))))
            }
            Err(Error::Stopped(_)) => (End::Stopped, Outcome::Aborted),
            Err(_) => (End::Aborted, Outcome::Aborted),
        };
        txn.outcome = outcome;
        self.reach("refusal", end == End::Refused);
        self.reach("unknown outcome", end == End::Unknown);
        self.reach("commit after a failure", end == End::Stopped);
        self.reach("commit cut off by close", matches!(answer, Err(Error::Closed)));
        self.push(Entry { txn, end, due, asked, ended: self.tick() });
        if end == End::Refused { Ok(()) } else { answer.map(drop) }
    }

    fn push(&self, entry: Entry) {
        let mut record = self.record();
        if let (End::Committed, Some(ct)) = (entry.end, entry.txn.ct()) {
            record.acknowledged = record.acknowledged.max(ct.next());
        }
        record.history.entries.push(entry);
    }

    fn acknowledged(&self) -> Timestamp {
        self.record().acknowledged
    }

    fn tick(&self) -> u64 {
        let mut record = self.record();
        record.clock += 1;
        record.clock
    }

    fn reach(&self, situation: &'static str, was_reached: bool) {
        if was_reached {
            self.record().history.reached.note(situation, true);
        }
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap()
    }
}
