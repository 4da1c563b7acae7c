//! A violation, with all that is needed to understand and repeat it.

mod cause;
mod display;

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use cobbledb_spec::{Op, Proposition, Trace, propositions as holds};

pub(crate) use self::cause::{Cause, Kind, WrongRead};
use crate::judge::Terms;
use crate::run::{Event, Run};
use crate::{Error, Scenario, Step, report, show, trace};

/// The spec's predicates take cubic time or more, so only a trace this small is put to them.
const MAX_SPEC_SIZE: usize = 100;

/// A run in which a subject broke the specification. `Display` tells the whole story.
#[derive(Clone, Debug)]
pub struct Failure {
    /// The name from the subject's `hello`.
    pub(crate) subject: String,
    pub(crate) terms: Terms,
    pub(crate) scenario: Scenario,
    /// The steps sent, with their replies. The last one failed, unless opening or closing did.
    pub(crate) events: Vec<Event<'static>>,
    /// The same as transactions. Those still running count as aborted.
    pub(crate) trace: Trace,
    pub(crate) cause: Cause,
    /// `None` if the subject erred, exited or hung, or only missed a scenario's expectation.
    pub(crate) proposition: Option<Proposition>,
    /// The end of the subject's standard error.
    pub(crate) log: String,
    /// Remarks on how it was found and shrunk, a sentence each.
    pub(crate) notes: Vec<String>,
    /// Whether it must not be run again, and so cannot be shrunk.
    pub(crate) is_final: bool,
    /// The arguments that name the subject to `cobblespec replay`, if any can.
    pub(crate) replay_arguments: Option<String>,
    /// The command that replays it, once it has been saved.
    pub(crate) replay: Option<String>,
    /// Its web page, once it has been saved.
    pub(crate) report: Option<PathBuf>,
}

impl Failure {
    /// The failure of `run`, if it has one.
    pub(crate) fn new(subject: &str, terms: Terms, case: &Scenario, run: Run<'_>) -> Option<Self> {
        let cause = run.violation?;
        let own = |Event { index, step, reply }| Event {
            index,
            step: Cow::Owned(Cow::into_owned(step)),
            reply,
        };
        let events: Vec<Event<'static>> = run.events.into_iter().map(own).collect();
        let trace = trace::trace(&events, terms);
        let mut scenario = case.clone();
        scenario.isolation = Some(terms.held);
        Some(Self {
            subject: subject.to_owned(),
            terms,
            scenario,
            proposition: broken_proposition(&cause, &trace),
            events,
            trace,
            cause,
            log: String::new(),
            notes: Vec::new(),
            is_final: false,
            replay_arguments: None,
            replay: None,
            report: None,
        })
    }

    /// The scenario that shows it.
    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// The proposition that it breaks. An error, an exit or a hang may name none.
    pub fn proposition(&self) -> Option<Proposition> {
        self.proposition
    }

    /// The run as the spec's transactions. Those that had not ended count as aborted.
    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    /// Its kind, as a word for scripts, such as `wrong_read`, `write_conflict` or `hang`.
    pub fn kind(&self) -> &'static str {
        self.cause.kind(None).cause
    }

    /// The failing step and what was wrong with it, on one line.
    pub fn summary(&self) -> String {
        match (self.step(), &self.cause) {
            (Some(step), cause) => format!("{step}: {cause}"),
            (None, cause @ (Cause::AtClose(_) | Cause::UnderFaults(_))) => cause.to_string(),
            (None, cause) => format!("in opening an empty store, {cause}"),
        }
    }

    /// Writes it to `dir` as the `number`th counterexample of a run, counted from 1: a scenario file,
    /// whose path it returns, and a web page that explains it.
    pub fn save(&mut self, dir: &Path, number: usize) -> Result<PathBuf, Error> {
        let suffix = if number > 1 { format!("-{number}") } else { String::new() };
        let path = dir.join(format!("counterexample{suffix}.jsonl"));
        let file = show::shell_word(&path.to_string_lossy());
        let arguments = self.replay_arguments.as_ref();
        self.replay = arguments.map(|arguments| format!("cobblespec replay {file} {arguments}"));
        fs::create_dir_all(dir)
            .and_then(|()| self.scenario.write(BufWriter::new(File::create(&path)?)))
            .map_err(Error::io(format!("write {}", path.display())))?;
        let page = dir.join(format!("report{suffix}.html"));
        fs::write(&page, report::page(self))
            .map_err(Error::io(format!("write {}", page.display())))?;
        self.report = Some(page);
        Ok(path)
    }

    /// The step that failed, unless opening or closing did.
    pub(crate) fn step(&self) -> Option<&Step> {
        let is_after_steps = matches!(self.cause, Cause::AtClose(_) | Cause::UnderFaults(_));
        let last = self.events.last().filter(|_| !is_after_steps);
        last.map(|event| &*event.step)
    }
}

/// The most specific proposition that is false.
fn broken_proposition(cause: &Cause, trace: &Trace) -> Option<Proposition> {
    let size = |op: &Op| if let Op::Scan(_, entries) = op { 1 + entries.len() } else { 1 };
    let sizes = trace.transactions.iter().map(|txn| 1 + txn.ops.iter().map(size).sum::<usize>());
    let is_small = sizes.sum::<usize>() <= MAX_SPEC_SIZE;
    Some(match cause {
        Cause::WrongRead(wrong) if wrong.is_own => Proposition::OwnUpdatesAreRead,
        Cause::WrongRead(_) if is_small && !holds::commits_are_atomic(trace) => {
            Proposition::CommitsAreAtomic
        }
        Cause::WrongRead(wrong) if wrong.is_rolled_back => Proposition::AcknowledgedCommitsSurvive,
        Cause::WrongRead(_) if is_small && !holds::aborted_effects_are_invisible(trace) => {
            Proposition::AbortedEffectsAreInvisible
        }
        Cause::WrongRead(_) if is_small && !holds::own_updates_are_read(trace) => {
            Proposition::OwnUpdatesAreRead
        }
        Cause::WrongRead(_) => Proposition::LookupEqualsValuation,
        Cause::Disorder => Proposition::ScansAreOrdered,
        Cause::WriteConflict { .. } => Proposition::NoWriteConflict,
        Cause::Cycle(_) => Proposition::Serializable,
        Cause::LoneRefusal => Proposition::NoRefusalWithoutOverlap,
        Cause::NeedlessRefusal => Proposition::RefusalsAreExact,
        // The engine's mirrors panic with the name of their proposition.
        Cause::Exit(how) => *Proposition::ALL.iter().find(|p| how.contains(p.name()))?,
        Cause::AtClose(cause) => broken_proposition(cause, trace)?,
        Cause::UnderFaults(breach) => breach.proposition?,
        Cause::Unexpected(_) | Cause::Error(_) | Cause::Hang(_) => return None,
    })
}
