//! A violation, with all that is needed to understand and repeat it.

use std::fs::{self, File};
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use cobbledb_spec::machine::Terms;
use cobbledb_spec::{Proposition, Trace};

use super::hints;
use super::page::page;
use crate::protocol::{Cause, DiskKind, Error, Meaning, Scenario, Step, show};
use crate::run::{Run, Scene, Sent};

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
    /// The calls and the crash that led to it, if a campaign on a program found it.
    pub(crate) scene: Option<Scene>,
    /// Where the directory that they left has been saved.
    crashed: Option<PathBuf>,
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
        if run.scene.is_some() || scenario.plan.hello.is_some() {
            // With no scene it needs no fault, and shrinking need try none.
            scenario.faults = run.scene.as_ref().and_then(|scene| scene.campaign);
            scenario.disk = run.scene.as_ref().map(|scene| scene.disk);
            scenario.plan.focus = run.scene.as_ref().and_then(|scene| scene.focus.clone());
        }
        let events = run.transcript();
        let mut notes = Vec::from_iter(hints::lock_wait(&cause, &events));
        notes.extend(case.clients.map(|count| {
            format!("{count} clients take the transactions in turn, and run side by side.")
        }));
        let trace = run.judge.trace();
        notes.extend(hints::unchanged(&cause, terms, &trace));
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
            trace,
            meaning: run.meaning,
            cause,
            scene: run.scene,
            crashed: None,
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
            (None, cause @ (Cause::AtClose(_) | Cause::UnderFaults(..) | Cause::Race(_))) => {
                cause.to_string()
            }
            (None, cause) => format!("in opening an empty store, {cause}"),
        }
    }

    /// Writes it to `dir` as the `number`th counterexample of a run, counted from 1: a scenario file,
    /// whose path it returns, and a web page that explains it. After faults in a program, it also writes
    /// the directory that they left, and the file calls.
    pub fn save(&mut self, dir: &Path, number: usize) -> Result<PathBuf, Error> {
        let suffix = if number > 1 { format!("-{number}") } else { String::new() };
        let path = dir.join(format!("counterexample{suffix}.jsonl"));
        let file = show::shell_word(&path.to_string_lossy());
        let arguments = self.replay_arguments.as_ref();
        self.replay = arguments.map(|arguments| format!("cobblespec replay {file} {arguments}"));
        fs::create_dir_all(dir)
            .and_then(|()| self.scenario.write(BufWriter::new(File::create(&path)?)))
            .map_err(Error::io(format!("write {}", path.display())))?;
        if let Some(scene) = &self.scene {
            let (crashed, calls) =
                (dir.join(format!("crashed{suffix}")), dir.join(format!("calls{suffix}.txt")));
            scene
                .save(&crashed, &calls)
                .map_err(Error::io(format!("write {}", crashed.display())))?;
            self.crashed = Some(crashed);
        }
        if let Cause::Race(raced) = &self.cause
            && let Some(history) = &raced.history
        {
            let proof = dir.join(format!("history{suffix}.jsonl"));
            fs::write(&proof, history).map_err(Error::io(format!("write {}", proof.display())))?;
            let (proof, level) = (show::shell_word(&proof.to_string_lossy()), self.terms.held);
            self.notes.push(format!(
                "`cobblespec verify {proof} --isolation {level}` judges what they saw."
            ));
        }
        let report = dir.join(format!("report{suffix}.html"));
        fs::write(&report, page(self)).map_err(Error::io(format!("write {}", report.display())))?;
        self.report = Some(report);
        Ok(path)
    }

    /// The disk of the faults that led to it, if the subject is a program.
    pub fn disk(&self) -> Option<DiskKind> {
        self.scene.as_ref().map(|scene| scene.disk)
    }

    /// What each power loss on the way to it took, in a line.
    pub fn losses(&self) -> &[String] {
        self.scene.as_ref().map_or(&[], |scene| &scene.losses)
    }

    /// Those facts by name, and where the files are.
    pub(super) fn wreckage(&self) -> Vec<(&'static str, String)> {
        let disk = self.disk().map(|disk| ("disk", disk.to_string()));
        let losses = self.losses().iter().map(|words| ("lost", words.clone()));
        let files = self.crashed.as_ref().map(|dir| ("files", dir.display().to_string()));
        disk.into_iter().chain(losses).chain(files).collect()
    }

    /// The step that failed, unless opening or closing did.
    pub(crate) fn step(&self) -> Option<&Step> {
        let is_after_steps =
            matches!(self.cause, Cause::AtClose(_) | Cause::UnderFaults(..) | Cause::Race(_));
        let last = self.events.last().filter(|_| !is_after_steps);
        last.map(|event| &*event.step)
    }
}
