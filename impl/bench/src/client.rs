//! A closed-loop client: it begins its next transaction as soon as the last has ended.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

use crate::{Limit, Outcome, Phase, Plan, Settings, Workload, ledger::Ledger, source::Source};

/// Hands out plans until its phase is over, and keeps count of how they end.
///
/// Each [`next_plan`](Self::next_plan) is followed by one [`record`](Self::record). The clock is
/// read once a transaction, so a latency includes the drawing of its plan.
#[derive(Debug)]
pub struct Client {
    source: Source,
    plan: Plan,
    operations_per_transaction: u64,
    /// How many operations it may still commit.
    quota: u64,
    duration: Duration,
    max_age: u64,
    retry: bool,
    is_retrying: bool,
    start: Instant,
    /// When the running transaction was first attempted.
    begun: Instant,
    now: Instant,
    pub(crate) tally: Tally,
    pub(crate) ledger: Option<Ledger>,
    /// Every counter that it read, if they are wanted.
    pub(crate) counters: Option<Vec<i64>>,
}

/// What one client, or all of them, got done.
#[derive(Debug)]
pub(crate) struct Tally {
    /// Of committed transactions, in nanoseconds.
    pub(crate) latency: Histogram<u64>,
    pub(crate) operations: u64,
    pub(crate) aborted_operations: u64,
    pub(crate) aborts: u64,
    pub(crate) misses: u64,
    /// The committed transactions that wrote.
    updates: u64,
}

impl Tally {
    pub(crate) fn new() -> Self {
        let latency = crate::usage::latencies();
        Self { latency, operations: 0, aborted_operations: 0, aborts: 0, misses: 0, updates: 0 }
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.latency += &other.latency;
        self.operations += other.operations;
        self.aborted_operations += other.aborted_operations;
        self.aborts += other.aborts;
        self.misses += other.misses;
    }
}

impl Client {
    pub(crate) fn new(
        index: usize,
        phase: &Phase,
        settings: &Settings,
        source: Source,
        plan: Plan,
    ) -> Self {
        let threads = phase.threads as u64;
        let (quota, duration) = match phase.limit {
            Limit::Time(duration) => (u64::MAX, duration),
            Limit::Operations(all) => {
                (all / threads + u64::from((index as u64) < all % threads), Duration::MAX)
            }
        };
        let now = Instant::now();
        Self {
            source,
            plan,
            operations_per_transaction: phase.operations_per_transaction,
            quota,
            duration,
            max_age: if phase.workload == Workload::OldReads { settings.max_age } else { 0 },
            retry: settings.retry || phase.workload == Workload::Load,
            is_retrying: false,
            start: now,
            begun: now,
            now,
            tally: Tally::new(),
            ledger: None,
            counters: None,
        }
    }

    pub(crate) fn start_at(&mut self, start: Instant) {
        (self.start, self.begun, self.now) = (start, start, start);
    }

    /// The next transaction to run, or `None` once the phase is over.
    pub fn next_plan(&mut self) -> Option<&mut Plan> {
        if self.quota == 0 || self.now - self.start >= self.duration {
            return None;
        }
        // A retry takes the newest snapshot, since an older one would meet the same conflict.
        self.plan.age = 0;
        if !self.is_retrying {
            self.plan.operations.clear();
            for _ in 0..self.operations_per_transaction.min(self.quota) {
                self.source.draw(&mut self.plan);
            }
            // No further back than its own commits reach, so never to before the load ended.
            let max_age = self.max_age.min(self.tally.updates);
            if max_age > 0 && self.source.rng.bool() {
                self.plan.age = self.source.rng.u64(1..=max_age);
            }
        }
        Some(&mut self.plan)
    }

    /// Notes how the last plan ended.
    pub fn record(&mut self, outcome: Outcome) {
        self.now = Instant::now();
        let (tally, operations) = (&mut self.tally, self.plan.operations.len() as u64);
        match outcome {
            Outcome::Committed => {
                tally.latency.saturating_record((self.now - self.begun).as_nanos() as u64);
                tally.operations += operations;
                tally.misses += self.plan.misses;
                tally.updates += u64::from(self.plan.writes());
                self.quota -= operations;
                if let Some(ledger) = &mut self.ledger {
                    ledger.note(&self.plan);
                }
                if let Some(counters) = &mut self.counters {
                    counters.extend(&self.plan.counters);
                }
            }
            Outcome::Aborted => {
                tally.aborts += 1;
                tally.aborted_operations += operations;
            }
        }
        self.is_retrying = self.retry && outcome == Outcome::Aborted;
        if !self.is_retrying {
            self.begun = self.now;
        }
    }
}
