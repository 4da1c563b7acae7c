//! A violation, with all that is needed to understand and repeat it.

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use cobbledb_spec::machine::Terms;
use cobbledb_spec::{Proposition, Trace};

use super::hints;
use super::page::page;
use crate::protocol::{Cause, Error, Meaning, Scenario, Step, show};
use crate::run::{Run, Sent};

/// A run in which a subject broke the specification. `Display` tells the whole story.
#[derive(Clone, Debug)]
pub struct Failure {
    /// The name from the subject's `hello`.
    pub(crate) subject: String,
    pub(crate) terms: Terms,
    pub(crate) scenario: Scenario,
    /// The steps sent, with their replies. The last one failed, unless opening or closing did.
    pub(crate) events: Vec<Sent<'static>>,
    /// The same as transactions. Those still running count as aborted.
    pub(crate) trace: Trace,
    /// How the trace and the cause name keys.
    pub(crate) meaning: Meaning,
    pub(crate) cause: Cause,
    /// The end of the subject's standard error.
    pub(crate) log: String,
    /// Remarks on how it was found and shrunk, a sentence each.
    pub(crate) notes: Vec<String>,
    /// What it needs that a search can leave out, once it has been shrunk.
    pub(crate) way_round: Option<&'static str>,
    /// The same, with all that was left out already.
    pub(crate) without: Option<String>,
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
    /// The failure of `run`, if it has one, once the spec has confirmed it.
    pub(crate) fn new(
        subject: &str,
        terms: Terms,
        case: &Scenario,
        mut run: Run<'_>,
    ) -> Result<Option<Self>, Error> {
        let Some(mut cause) = run.violation.take() else { return Ok(None) };
        if let Cause::Violation(_, broken) = &mut cause {
            *broken = run.judge.confirm()?;
        }
        let mut scenario = case.clone();
        scenario.isolation = Some(terms.held);
        let events = run.transcript();
        let mut notes = Vec::from_iter(hints::lock_wait(&cause, &events));
        if run.meaning.has_spaces && cause.key().is_some() {
            notes.push(
                "Outside the steps, a key follows its space: \"2:a\" is \"a\" in space 2.".into(),
            );
        }
        Ok(Some(Self {
            subject: subject.to_owned(),
            terms,
            scenario,
            events,
            trace: run.judge.trace(),
            meaning: run.meaning,
            cause,
            log: String::new(),
            notes,
            way_round: None,
            without: None,
            is_final: false,
            replay_arguments: None,
            replay: None,
            report: None,
        }))
    }

    /// The scenario that shows it.
    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// The proposition that it breaks. An error, an exit or a hang may name none.
    pub fn proposition(&self) -> Option<Proposition> {
        self.cause.proposition()
    }

    /// The run as the spec's transactions. Those that had not ended count as aborted.
    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    /// Its kind, as a word for scripts, such as `wrong_read`, `write_conflict` or `hang`.
    pub fn kind(&self) -> &'static str {
        self.cause.name()
    }

    /// What to leave out, as the value of `--without`, for a search that looks past it. A bug that
    /// needs only the plainest steps has none, and nor has a failure that was not shrunk.
    pub fn without(&self) -> Option<&str> {
        self.without.as_deref()
    }

    /// The failing step and what was wrong with it, on one line.
    pub fn summary(&self) -> String {
        match (self.step(), &self.cause) {
            (Some(step), cause) => format!("{step}: {cause}"),
            (None, cause @ (Cause::AtClose(_) | Cause::UnderFaults(..))) => cause.to_string(),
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
        let report = dir.join(format!("report{suffix}.html"));
        fs::write(&report, page(self)).map_err(Error::io(format!("write {}", report.display())))?;
        self.report = Some(report);
        Ok(path)
    }

    /// The step that failed, unless opening or closing did.
    pub(crate) fn step(&self) -> Option<&Step> {
        let is_after_steps = matches!(self.cause, Cause::AtClose(_) | Cause::UnderFaults(..));
        let last = self.events.last().filter(|_| !is_after_steps);
        last.map(|event| &*event.step)
    }
}
