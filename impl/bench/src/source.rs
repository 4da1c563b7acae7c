//! Draws the operations of a workload.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::{
    Job, Plan, Workload,
    data::Keys,
    distribution::Zipfian,
    ledger,
    plan::{Action, Operation},
    workload::{Choice, Kind},
};

/// One client's stream of operations.
#[derive(Clone, Debug)]
pub(crate) struct Source {
    /// Each kind as often as its share in percent.
    kinds: Vec<Kind>,
    choice: Choice,
    zipfian: Zipfian,
    keys: Keys,
    preloaded: u64,
    /// The preloaded and inserted records, among all clients.
    records: Arc<AtomicU64>,
    /// The next record, where they are taken in turn.
    turn: u64,
    /// What to assign, where values are counters.
    counter: Option<i64>,
    /// The offset of the last value, where they are bytes.
    value: usize,
    pub(crate) rng: fastrand::Rng,
}

impl Source {
    pub(crate) fn new(job: &Job, workload: Workload) -> Self {
        let (count, choice) = (job.settings.keys, workload.choice());
        let is_skewed = matches!(choice, Choice::Zipfian | Choice::Latest);
        Self {
            kinds: workload.mix().iter().flat_map(|&(kind, share)| vec![kind; share]).collect(),
            choice,
            zipfian: Zipfian::new(if is_skewed { count } else { 1 }),
            keys: Keys::new(count),
            preloaded: count,
            records: Arc::new(AtomicU64::new(count)),
            turn: 0,
            counter: job.has_counters().then_some(0),
            value: 0,
            rng: fastrand::Rng::with_seed(0),
        }
    }

    /// Reads every record in turn.
    pub(crate) fn audit(job: &Job) -> Self {
        Self { kinds: vec![Kind::Read], ..Self::new(job, Workload::Load) }
    }

    /// The stream of the client with this index, which will draw into `plan`.
    pub(crate) fn fork(&self, client: usize, plan: &Plan, mut rng: fastrand::Rng) -> Self {
        let is_load = self.choice == Choice::InTurn;
        let counter = self.counter.map(|_| if is_load { 0 } else { ledger::assignment(client) });
        Self { counter, value: plan.values.any(&mut rng), rng, ..self.clone() }
    }

    /// Adds one operation to `plan`.
    pub(crate) fn draw(&mut self, plan: &mut Plan) {
        let kind = self.kinds[self.rng.usize(..self.kinds.len())];
        let record = match (kind, self.choice) {
            (Kind::Insert, _) => self.records.fetch_add(1, Relaxed),
            (_, Choice::Zipfian) => self.zipfian.draw(&mut self.rng),
            (_, Choice::Latest) => {
                self.records.load(Relaxed) - 1 - self.zipfian.draw(&mut self.rng)
            }
            (_, Choice::Uniform) => self.rng.u64(..self.preloaded),
            (_, Choice::InTurn) => {
                self.turn += 1;
                self.turn - 1
            }
        };
        let mut next_value = || {
            self.value = plan.values.after(self.value);
            self.value
        };
        let action = match (kind, self.counter) {
            (Kind::Read | Kind::ReadAbsent, None) => Action::Get,
            (Kind::Read | Kind::ReadAbsent, Some(_)) => Action::GetCounter,
            (Kind::Assign | Kind::Insert, None) => Action::Put(next_value()),
            (Kind::Assign | Kind::Insert, Some(counter)) => Action::PutCounter(counter),
            (Kind::ReadModifyWrite, _) => Action::GetThenPut(next_value()),
            (Kind::Increment, _) => Action::Increment,
            (Kind::Scan(least, most), _) => Action::Scan(self.rng.u8(least..=most).into()),
        };
        let key = match kind {
            Kind::ReadAbsent => self.keys.absent(record),
            _ => self.keys.of(record),
        };
        plan.operations.push(Operation { record, key, action });
    }
}
