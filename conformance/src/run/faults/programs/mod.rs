//! Campaigns on another program, whose file calls are intercepted.
//!
//! Opening an image takes a program a millisecond or more, and there are far more images than time. So
//! a campaign lists its faults in an order that follows from the seed, and a search tries only the first
//! of them before it goes on to another case. `replay` tries them all.
//!
//! | file | job |
//! |---|---|
//! | `outside.rs` | opens the program's store on a disk, and reads or probes it |
//! | `crashes.rs` | kills, power losses, and second crashes in the recovery |
//! | `failures.rs` | calls that fail, a full disk, and crashes after those |
//! | `scene.rs` | what a report shows of a violation |

mod crashes;
mod failures;
mod outside;
mod scene;

use cobbledb_spec::machine::{Crash, Terms};

use self::outside::Outside;
pub(crate) use self::scene::{MadeCall, Scene};
use super::faulty_run::FaultyRun;
use super::injector::Injector;
use super::recording::{Moment, Recording};
use super::story::{Outcome, told};
use crate::oracle::{Situation, Tally};
use crate::protocol::{Campaign, Cause, Error, Feature, Hello, Scenario, Step};
use crate::subject::{Program, Trouble};

type Sweep<'a> = Injector<'a, Outside<'a>>;
type Run<'r, 'a> = FaultyRun<'r, 'a, Outside<'a>>;

impl Campaign {
    /// Whether a program with this `hello` promises what the campaign tests.
    pub(crate) fn applies_to_program(self, hello: &Hello) -> bool {
        hello.has(Feature::Persistent)
            && match self {
                Self::Kill | Self::Recovery => hello.has(Feature::SurvivesKill),
                Self::PowerLoss => hello.promises_against_power_loss(),
                Self::FailedCalls | Self::FullDisk => hello.has(Feature::SurvivesIoErrors),
                Self::Damage | Self::LogDamage | Self::Backup | Self::PartialLoss => false,
            }
    }

    /// Tries `case` under its faults, for as long as `go_on` allows. A violation leaves a `scene`.
    pub(in crate::run) fn sweep_program(
        self,
        (program, hello): (&mut Program, &Hello),
        case: &Scenario,
        terms: Terms,
        (tally, scene): (&mut Tally, &mut Option<Scene>),
        go_on: &mut dyn FnMut() -> bool,
    ) -> Outcome {
        let mut sweep = |campaign: Self, scene: &mut Option<Scene>| {
            let host = Outside::new(program, hello, case, terms, campaign);
            let sweep = &mut Injector::new(host, case, tally, go_on);
            let swept = sweep.host.prove_program().and_then(|()| campaign.try_faults(sweep));
            sweep.tally.add(Situation::DistinctImage, sweep.host.images());
            if swept.is_err() {
                *scene = Some(sweep.host.scene.clone());
            }
            let left = sweep.host.program.leave();
            swept.map_err(|trouble| told("", trouble)).and(left.map_err(Trouble::from))
        };
        let swept = sweep(self, scene);
        // A bug that one crash shows is best told without the other faults that met it first.
        let one_crash =
            if hello.promises_against_power_loss() { Self::PowerLoss } else { Self::Kill };
        let is_searching = case.plan.budget.is_some() && case.plan.focus.is_none();
        if is_searching
            && !matches!(self, Self::Kill | Self::PowerLoss)
            && matches!(swept, Err(Trouble::Violation(_)))
        {
            sweep(one_crash, scene)?;
        }
        swept
    }

    fn try_faults(self, sweep: &mut Sweep<'_>) -> Outcome {
        let recording = rehearse(sweep)?;
        match self {
            Self::Kill => crashes::at_each_call(sweep, recording, Crash::Kill),
            Self::PowerLoss => crashes::at_each_call(sweep, recording, Crash::PowerLoss),
            Self::Recovery => crashes::interrupt_recoveries(sweep, recording),
            _ => failures::fail_each_call(sweep, &recording, self == Self::FullDisk),
        }
    }
}

/// Runs the case with no fault.
fn rehearse(sweep: &mut Sweep<'_>) -> Outcome<Recording> {
    sweep.host.only_reads = false;
    sweep.host.program.start_afresh()?;
    let mut run = Run::new(sweep).recorded();
    let mut steps = 0..run.injector.case.steps.len();
    let rehearsed = run.open().and_then(|()| steps.try_for_each(|index| run.step_and_rest(index)));
    let (rehearsed, recording) = (rehearsed.and_then(|()| run.end()), run.take_recording());
    drop(run);
    sweep.host.scene.calls = MadeCall::all(&recording);
    sweep.host.note_log(&rehearsed);
    match (rehearsed, sweep.host.program.refused()) {
        (Err(Trouble::Violation(cause)), Some(call)) => Err(Error::Unobservable(format!(
            "the subject does not work without `{call}`, whose writes could not be followed: {cause}"
        )))?,
        (rehearsed, _) => rehearsed.map(|()| recording),
    }
}

impl Run<'_, '_> {
    /// A step that promises something is the best place for a crash.
    fn step_and_rest(&mut self, index: usize) -> Outcome {
        let commits = self.commits;
        self.step(index).map_err(|trouble| match trouble {
            // A step tells of itself, but not of the open that it may end in.
            Trouble::Violation(Cause::UnderFaults(..)) => trouble,
            _ => told(format_args!("the store is reopened in step {}; then ", index + 1), trouble),
        })?;
        let step = &self.injector.case.steps[index];
        self.injector.host.scene.has_commits |= self.commits > commits;
        if self.commits > commits || step.maintains() || matches!(step, Step::Sync | Step::Reopen) {
            self.rest();
        }
        Ok(())
    }

    /// Has the store commit once more. If it has just recovered, that also overwrites a key of the case.
    fn probe(&mut self) -> Outcome {
        let overwrites = self.moment == Moment::Recovering;
        let (commits, luck) = (self.commits, self.injector.rng.u64(..));
        let number = self.judge.state().commit_order().len();
        self.moment = if overwrites { Moment::Resuming } else { Moment::Probing };
        let steps = self.injector.host.probe(number, overwrites.then_some(luck));
        steps.iter().try_for_each(|step| self.send(step))?;
        self.injector.host.scene.has_commits |= self.commits > commits;
        self.rest();
        Ok(())
    }

    fn read_everything(&mut self) -> Outcome {
        self.injector.host.reading().iter().try_for_each(|step| self.send(step))
    }
}

impl Sweep<'_> {
    /// The word by which a shrinking case finds its fault again.
    fn name_of(&self, moment: Moment) -> &'static str {
        match moment {
            Moment::Step(index) if self.case.steps[index].commits() => "commit",
            Moment::Step(index) => self.case.steps[index].op(),
            Moment::Opening => "open",
            _ => "close",
        }
    }

    /// Has `try_it` try a fault of the class `focus` at this `moment` of the case, unless the plan leaves
    /// it out. The fault's `luck` is all that it may depend on.
    fn try_fault(
        &mut self,
        (moment, focus): (Moment, String),
        luck: u64,
        try_it: impl FnOnce(&mut Self) -> Outcome,
    ) -> Outcome {
        let plan = &self.case.plan;
        let is_first_open = moment == Moment::Opening;
        // It is much the same in every case, and each failure costs a new process.
        let program = &self.host.program;
        let is_stale = program.fails_after_first_open
            && plan.budget.is_some()
            && !self.case.seed.is_multiple_of(8);
        if plan.budget.is_some_and(|budget| self.host.effort() >= budget)
            || plan.focus.as_ref().is_some_and(|wanted| *wanted != focus)
            || (is_first_open && (is_stale || program.hangs_after_first_open))
        {
            return Ok(());
        }
        self.rng.seed(luck);
        self.host.dropping = match moment {
            Moment::Step(index) => match self.case.steps[index] {
                Step::DropSpace { space, .. } => Some(space),
                _ => None,
            },
            _ => None,
        };
        (self.host.scene.has_commits, self.host.scene.crash) = (false, None);
        self.host.scene.losses.clear();
        match try_it(self) {
            Err(Trouble::Violation(cause))
                if is_first_open && !self.host.scene.has_commits && is_refusal(&cause) =>
            {
                self.host.program.excuse_first_open(&cause);
                Ok(())
            }
            tried => tried.inspect_err(|_| self.host.scene.focus = Some(focus)),
        }
    }
}

/// Whether the store would not work at all, as against giving a wrong answer.
fn is_refusal(cause: &Cause) -> bool {
    match cause {
        Cause::UnderFaults(_, cause) => is_refusal(cause),
        _ => matches!(
            cause,
            Cause::FailedRecovery(..) | Cause::Error(_) | Cause::Exit(_) | Cause::Hang(_)
        ),
    }
}
