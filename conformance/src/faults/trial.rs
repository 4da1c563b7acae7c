//! One run of a case on a disk that may fail: each reply is right, or an error that a fault explains.

use cobbledb::Db;
use cobbledb_spec::Proposition;

use super::breach::{Outcome, Stop, message};
use super::lab::{Lab, PROBE};
use super::ledger::{Contents, Ledger};
use crate::built_in::Ours;
use crate::failure::Cause;
use crate::judge::Judge;
use crate::sim::{Disk, Fault};
use crate::subject::Session;
use crate::{Begin, BuiltIn, Reply, Step, SubjectError};

/// After this many errors the store is reopened, as a program would do.
const PATIENCE: u32 = 4;
/// The words of the one error after which a commit may have taken effect.
const UNKNOWN_OUTCOME: &str = "outcome is unknown";

/// Looks at the disk whenever the store has done something. The ledger then holds every commit that
/// may be there, but promises only what it did before.
pub(super) type Watcher<'t> = &'t mut dyn FnMut(&mut Lab<'_>, &Ledger, Moment) -> Outcome;

/// What a trial is doing.
#[derive(Clone, Copy)]
pub(super) enum Moment {
    Opening,
    /// The step with this index.
    Step(usize),
    Closing,
}

pub(super) struct Trial<'t, 'a> {
    pub(super) lab: &'t mut Lab<'a>,
    pub(super) disk: Disk,
    pub(super) ledger: Ledger,
    /// The levelled store, while that is open.
    pub(super) db: Option<Db>,
    session: Option<Session<Ours>>,
    judge: Judge,
    watcher: Option<Watcher<'t>>,
    moment: Moment,
    /// The fault that is scheduled on the disk.
    fault: Option<Fault>,
    /// How many faults had struck before the store was opened, and the errors since.
    old_faults: u64,
    errors: u32,
    commits: u64,
}

impl<'t, 'a> Trial<'t, 'a> {
    /// A trial on a blank `disk`, which does nothing until it is opened.
    pub(super) fn new(lab: &'t mut Lab<'a>, disk: &Disk) -> Self {
        Self {
            judge: Judge::new(lab.terms),
            lab,
            disk: disk.clone(),
            ledger: Ledger::default(),
            db: None,
            session: None,
            watcher: None,
            moment: Moment::Opening,
            fault: None,
            old_faults: 0,
            errors: 0,
            commits: 0,
        }
    }

    pub(super) fn watched_by(self, watcher: Watcher<'t>) -> Self {
        Self { watcher: Some(watcher), ..self }
    }

    pub(super) fn schedule(&mut self, call: u64, fault: Fault) {
        self.disk.schedule(call, fault);
        self.fault = Some(fault);
    }

    /// Opens the store and takes the first `count` steps.
    pub(super) fn run(&mut self, count: usize) -> Outcome {
        self.open()?;
        (0..count).try_for_each(|index| self.step(index))
    }

    /// Opens the store, takes every step and closes it.
    pub(super) fn run_to_the_end(&mut self) -> Outcome {
        self.run(self.lab.case.steps.len())?;
        self.moment = Moment::Closing;
        self.close()
    }

    /// Takes the step with this index.
    pub(super) fn step(&mut self, index: usize) -> Outcome {
        let step = &self.lab.case.steps[index];
        self.moment = Moment::Step(index);
        if !matches!(step, Step::Reopen | Step::Crash) && self.judge.admits(step) {
            self.send(step)?;
        }
        if *step == Step::Reopen || (self.errors >= PATIENCE && !step.restarts()) {
            self.close()?;
            self.open()?;
        } else if step.restarts() {
            // The choice follows from the case alone, so that all its trials make the same calls.
            if (self.lab.case.seed ^ self.commits).is_multiple_of(2) {
                self.disk.kill();
            } else {
                self.disk.lose_power();
                self.ledger.written = self.ledger.durable;
            }
            (self.session, self.db) = (None, None);
            self.open()?;
        }
        Ok(())
    }

    /// How many commits have been acknowledged, those that crashes took back included.
    pub(super) fn commits(&self) -> u64 {
        self.commits
    }

    fn faults(&self) -> u64 {
        self.disk.counts().faults
    }

    fn watch(&mut self) -> Outcome {
        let Some(watcher) = &mut self.watcher else { return Ok(()) };
        watcher(self.lab, &self.ledger, self.moment)
    }

    /// Recovers the store. If a fault gets in the way, mends the disk and tries again.
    pub(super) fn open(&mut self) -> Outcome {
        let (store, contents) = loop {
            self.old_faults = self.faults();
            match self.lab.recover(&self.disk) {
                Ok(recovered) => break recovered,
                Err(_) if self.faults() > self.old_faults => self.disk.repair(),
                Err(error) => return Err(Stop::failed_recovery(error)),
            }
        };
        self.watch()?;
        if self.fault == Some(Fault::PowerLoss) && self.faults() > 0 {
            self.ledger.written = self.ledger.durable;
        }
        let survivors = self.ledger.survivors(&contents, self.ledger.written)?;
        self.judge = self.judge_from(&contents);
        self.ledger.resume(survivors, contents);
        if !self.lab.is_write_behind() {
            self.ledger.mark_durable();
        }
        (self.db, self.errors) = (store.db(), 0);
        Session::reopen(&mut self.session, || Ok(store)).map_err(Stop::failed_recovery)
    }

    /// A judge to whom `contents` are one commit. No later snapshot can tell that from the truth.
    fn judge_from(&self, contents: &Contents) -> Judge {
        let (mut judge, txn) = (Judge::new(self.lab.terms), PROBE);
        let puts =
            contents.iter().map(|(k, v)| Step::Put { txn, key: k.clone(), value: v.clone() });
        let steps = [Step::Begin(Begin::new(txn))].into_iter().chain(puts);
        for step in steps.chain([Step::Commit { txn, crash: false }]) {
            judge.judge(&step, &Reply::Done).expect("a lone transaction breaks no rule");
        }
        judge
    }

    pub(super) fn close(&mut self) -> Outcome {
        self.db = None;
        let closed = self.session.take().map_or(Ok(()), Session::close);
        self.conclude("closing", closed)
    }

    /// Judges a call that makes every commit durable, if it succeeds.
    fn conclude(&mut self, what: &str, outcome: Result<(), SubjectError>) -> Outcome {
        self.watch()?;
        match outcome {
            Ok(()) => self.ledger.mark_durable(),
            Err(_) if self.faults() > self.old_faults => self.errors += 1,
            Err(error) => return Err(Stop::misjudged(what, &Cause::Error(message(&error)))),
        }
        Ok(())
    }

    fn send(&mut self, step: &Step) -> Outcome {
        let stakes = match *step {
            Step::Commit { txn, .. } => Some((txn, self.judge.stakes(txn))),
            _ => None,
        };
        let faults_before = self.faults();
        let reply = self.session.as_mut().expect("the store is open").step(step);
        let error = match &reply {
            Reply::Error(SubjectError::Failed(error)) => Some(error),
            _ => None,
        };
        let is_in_doubt = error.is_some_and(|error| error.contains(UNKNOWN_OUTCOME));
        let stakes = stakes.filter(|(_, stakes)| !stakes.is_empty());
        let committed = stakes.filter(|_| reply == Reply::Done || is_in_doubt);
        let commits = committed.is_some();
        if let Some((txn, stakes)) = committed {
            if self.ledger.is_in_doubt {
                let what = format_args!("{step}: it follows a commit whose outcome is unknown");
                return Err(Stop::wrong_recovery(Proposition::SurvivorsAreAPrefix, what));
            }
            self.ledger.push(txn, stakes);
            self.ledger.is_in_doubt = is_in_doubt;
        }
        self.watch()?;

        if error.is_some() && self.is_excused(step, faults_before) {
            self.errors += 1;
            self.give_up(step);
            return Ok(());
        }
        self.judge.judge(step, &reply).map_err(|cause| Stop::misjudged(step, &cause))?;
        self.note_promises(step, commits)
    }

    /// A failure may stop all writing until the next open, but a read needs a fault of its own.
    fn is_excused(&self, step: &Step, faults_before: u64) -> bool {
        let is_read = matches!(step, Step::Get { .. } | Step::Scan { .. });
        let is_fatal = matches!(self.fault, Some(Fault::Kill | Fault::PowerLoss));
        self.faults() > if is_read && !is_fatal { faults_before } else { self.old_faults }
    }

    /// Ends the transaction of a step that failed.
    fn give_up(&mut self, step: &Step) {
        let abort = step.txn().map(|txn| Step::Abort { txn });
        if let (Some(abort), Some(session)) = (abort, &mut self.session) {
            // A failed begin or commit has left nothing to abort, and neither side minds.
            session.step(&abort);
            self.judge.judge(&abort, &Reply::Done).expect("an abort breaks no rule");
        }
    }

    /// Raises the ledger's promises after a step that succeeded.
    fn note_promises(&mut self, step: &Step, committed: bool) -> Outcome {
        self.commits += u64::from(committed);
        match step {
            _ if self.lab.is_write_behind() => {}
            Step::Flush => self.ledger.mark_durable(),
            Step::Compact if self.lab.store() == BuiltIn::Levelled => self.ledger.mark_durable(),
            _ if committed && !self.lab.is_buffered() => self.ledger.mark_durable(),
            _ if committed => {
                self.ledger.mark_written();
                let is_due = self.lab.settings.syncs_after(self.commits);
                if let Some(db) = self.db.as_ref().filter(|_| is_due) {
                    let synced = db.sync().map_err(SubjectError::from);
                    self.conclude("sync", synced)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

impl std::fmt::Display for Moment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Opening => f.write_str("in the first open"),
            Self::Step(index) => write!(f, "in step {}", index + 1),
            Self::Closing => f.write_str("in the last close"),
        }
    }
}
