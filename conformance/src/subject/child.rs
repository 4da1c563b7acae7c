//! A subject in another process: the harness's side of the wire protocol.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde_json::json;

use super::aim::Aim;
use super::driver::{CaseDir, Driver, Patience, Trouble};
use super::process::{Process, Silence};
use super::{Client, Program};
use crate::disk::Tracer;
use crate::protocol::json::{Wire, read_reply};
use crate::protocol::unknown::Watched;
use crate::protocol::{Cause, Error, Exit, Feature, Hello, Reply, Scenario, Step, VERSION, show};

/// A reply may be this long, beyond what the case's own data can come to.
const SPARE_REPLY_BYTES: usize = 16 << 20;
/// JSON can spell one byte with six.
const MAX_ESCAPE: usize = 6;
/// How long a subject that has closed its output, or been interrupted, gets to exit.
const GRACE: Duration = Duration::from_secs(1);

pub(crate) struct Child {
    command: Vec<OsString>,
    pub(super) patience: Patience,
    hello: Hello,
    /// The features that it is held to beside those that it claims.
    claimed: BTreeSet<Feature>,
    /// What intercepts its file calls, if anything does.
    tracer: Option<Tracer>,
    program: Option<Box<Program>>,
    // Declared before `dir`, so that the process goes before its directory does.
    process: Option<Process>,
    dir: Option<Arc<CaseDir>>,
    seed: u64,
    sent_bytes: usize,
    /// What earlier processes logged in this case.
    log: Vec<u8>,
    aim: Aim,
}

impl Child {
    /// Starts `command` and greets it.
    pub(crate) fn launch(command: &[OsString], patience: &Patience) -> Result<Self, Error> {
        Self::launch_under(None, command, patience)
    }

    pub(super) fn launch_under(
        tracer: Option<Tracer>,
        command: &[OsString],
        patience: &Patience,
    ) -> Result<Self, Error> {
        let mut child = Self {
            claimed: BTreeSet::new(),
            tracer,
            program: None,
            command: command.to_vec(),
            patience: patience.clone(),
            hello: Hello::new("", Default::default()),
            process: None,
            dir: None,
            seed: 0,
            sent_bytes: 0,
            log: Vec::new(),
            aim: Aim::new(),
        };
        match Trouble::verdict(child.spawn())? {
            None => Ok(child),
            Some(cause) => Err(child.blame(format!("did not answer `hello`: {cause}"))),
        }
    }

    fn spawn(&mut self) -> Result<(), Trouble> {
        let spawned = match (Process::command(&self.command), &self.tracer) {
            (Ok(mut command), Some(tracer)) => tracer.spawn(&mut command).map_err(|why| {
                Error::Unobservable(format!(
                    "the subject's file calls cannot be intercepted: {why}"
                ))
            })?,
            (command, _) => command.and_then(|mut command| command.spawn()),
        };
        let spawned =
            spawned.and_then(|child| Process::new(child, self.patience.interrupted.clone()));
        self.process = Some(spawned.map_err(|error| self.blame(format!("cannot start: {error}")))?);
        let line = self.ask(&json!({"op": "hello", "protocol": VERSION}), self.patience.open)?;
        let Watched(hello, unknown) = Hello::read(&line)
            .map_err(|error| self.nonsense("hello", &line, &error.to_string()))?;
        self.hello = hello.with(self.claimed.iter().copied());
        Ok(self.patience.warnings.give_for("the subject's `hello`", unknown)?)
    }

    pub(super) fn is_running(&self) -> bool {
        self.process.as_ref().is_some_and(|process| !process.has_exited())
    }

    pub(super) fn seed(&self) -> u64 {
        self.seed
    }

    /// Leaves the last case, and opens the store in `dir`.
    pub(super) fn open_in(&mut self, dir: Arc<CaseDir>, seed: u64) -> Result<(), Trouble> {
        (self.seed, self.sent_bytes) = (seed, 0);
        self.log.clear();
        self.process.iter_mut().for_each(|process| process.log.clear());
        // The subject is in the last directory until it has answered, or been stopped.
        let _last = self.dir.replace(dir);
        self.reopen()
    }

    /// Kills it.
    pub(super) fn end(&mut self) {
        self.stop(Duration::ZERO);
    }

    fn exchange(
        &mut self,
        request: &impl Serialize,
        patience: Duration,
    ) -> Result<Vec<u8>, Silence> {
        let (line, limit) = self.line(request);
        self.process.as_mut().ok_or(Silence::Gone)?.exchange(&line, patience, limit)
    }

    /// The line to send, and how long its reply may be.
    fn line(&mut self, request: &impl Serialize) -> (Vec<u8>, usize) {
        let mut line = serde_json::to_vec(request).expect("a request is JSON");
        line.push(b'\n');
        self.sent_bytes += line.len();
        (line, SPARE_REPLY_BYTES + MAX_ESCAPE * self.sent_bytes)
    }

    /// Sends a request, and returns the one line that answers it.
    fn ask(&mut self, request: &impl Serialize, patience: Duration) -> Result<Vec<u8>, Trouble> {
        self.exchange(request, patience).map_err(|silence| self.explain(silence, patience))
    }

    fn explain(&mut self, silence: Silence, waited: Duration) -> Trouble {
        let printed = self.process.as_ref().map_or(String::new(), |p| excerpt(p.unread()));
        let may_exit = matches!(silence, Silence::Gone | Silence::Interrupted);
        let status = self.stop(if may_exit { GRACE } else { Duration::ZERO });
        match (silence, status) {
            (Silence::Gone, status) => {
                let how = status.map_or("closed its output".into(), |it| format!("exited ({it})"));
                let panic = status.and_then(|_| last_panic(&self.log()));
                Cause::Exit(Exit { status: Some(how), panic }).into()
            }
            (Silence::Late, _) => Cause::Hang(waited).into(),
            (Silence::Flood, _) => self
                .blame(format!("floods its output with a line that has no end: {printed}"))
                .into(),
            (Silence::Interrupted, _) => Error::Interrupted.into(),
        }
    }

    fn parse(&mut self, line: &[u8], step: Option<&Step>) -> Result<Reply, Trouble> {
        let op = step.map_or("open", Step::op);
        let mut unknown = Vec::new();
        let reply = read_reply(line, step, &mut unknown);
        let reply = reply.map_err(|why| self.nonsense(op, line, &why))?;
        self.patience.warnings.give_for("a reply of the subject", unknown)?;
        match self.process.as_ref().map(Process::unread) {
            Some(extra @ [_, ..]) => {
                let why = format!("it went on with {}", excerpt(extra));
                Err(self.nonsense(op, line, &why).into())
            }
            _ => Ok(reply),
        }
    }

    fn nonsense(&mut self, op: &str, line: &[u8], why: &str) -> Error {
        self.stop(Duration::ZERO);
        self.blame(format!(
            "does not speak the protocol: it answered `{op}` with {}, and {}. Standard output is \
             for one reply a request; anything else belongs on standard error",
            excerpt(line),
            show::text(why),
        ))
    }

    fn blame(&mut self, what: String) -> Error {
        let program = self.command.first().map(|word| word.to_string_lossy()).unwrap_or_default();
        let mut message = format!("`{program}` {what}");
        let log = self.log();
        let lines: Vec<&str> = log.lines().collect();
        for line in &lines[lines.len().saturating_sub(12)..] {
            message += &format!("\n  log  {}", show::text(line));
        }
        Error::Subject(message)
    }

    /// Ends the process, at once if there is no `patience`. Returns its status if it went by itself.
    fn stop(&mut self, patience: Duration) -> Option<std::process::ExitStatus> {
        let mut process = self.process.take()?;
        let status = if patience.is_zero() { None } else { process.finish(patience) };
        process.kill();
        self.log.extend(&process.log);
        status
    }
}

/// If the log ends in what Rust prints for a panic, its place and message.
fn last_panic(log: &str) -> Option<(String, String)> {
    let mut lines = log.rsplit_once("panicked at ")?.1.lines();
    Some((lines.next()?.trim_end_matches(':').into(), lines.next().unwrap_or_default().into()))
}

fn excerpt(line: &[u8]) -> String {
    cobbledb_jsonl::Escaped::new(line.trim_ascii()).limit(120).to_string()
}

impl Driver for Child {
    fn hello(&self) -> &Hello {
        &self.hello
    }

    fn start(&mut self, case: &Scenario) -> Result<(), Trouble> {
        self.open_in(CaseDir::new()?.into(), case.seed)
    }

    fn step(&mut self, step: &Step) -> Result<Reply, Trouble> {
        let start = Instant::now();
        let line =
            self.ask(&Wire(step, self.hello.has(Feature::ReadOnlyBegin)), self.patience.step)?;
        if step.commits() {
            self.aim.time_commit(start.elapsed());
        }
        self.parse(&line, Some(step))
    }

    fn reopen(&mut self) -> Result<(), Trouble> {
        if self.process.is_none() {
            self.spawn()?;
        }
        let dir = self.dir.as_ref().expect("a case has started").path.to_string_lossy();
        let request = json!({"op": "open", "dir": dir, "seed": self.seed});
        let line = self.ask(&request, self.patience.open)?;
        if let Reply::Error(error) = self.parse(&line, None)? {
            self.stop(GRACE);
            return Err(Cause::Error(error.to_string()).into());
        }
        Ok(())
    }

    fn kill(&mut self, during: Option<&Step>) -> Result<Option<Reply>, Trouble> {
        let mut reply = None;
        if let Some(commit) = during.map(Step::calm) {
            let (line, limit) = self.line(&commit);
            let dir = &self.dir.as_ref().expect("a case has started").path;
            let process = self.process.as_mut().ok_or(Silence::Gone);
            match process.and_then(|process| self.aim.send(process, &line, dir, limit)) {
                Ok(line) => reply = Some(self.parse(&line, during)?),
                Err(Silence::Late) => {}
                Err(silence) => return Err(self.explain(silence, Duration::ZERO)),
            }
        }
        self.stop(Duration::ZERO);
        Ok(reply)
    }

    /// The protocol closes a store by opening another.
    fn close(&mut self) -> Result<(), Trouble> {
        let _last = self.dir.replace(CaseDir::new()?.into());
        self.reopen()
    }

    fn connect(&mut self) -> Result<Client, Trouble> {
        let place = CaseDir::new()?;
        let path = place.path.join("client");
        let failed = || Error::io(format!("listen at {}", path.display()));
        let listener = UnixListener::bind(&path).map_err(failed())?;
        let line = self
            .ask(&json!({"op": "connect", "path": path.to_string_lossy()}), self.patience.open)?;
        if let Reply::Error(error) = self.parse(&line, None)? {
            return Err(self.blame(format!("claims `clients`, but its `connect` {error}")).into());
        }
        listener.set_nonblocking(true).map_err(failed())?;
        let Ok((stream, _)) = listener.accept() else {
            return Err(self.blame("answered `connect` before it had connected".into()).into());
        };
        let says_write = self.hello.has(Feature::ReadOnlyBegin);
        Ok(Client::new(stream, &self.patience, says_write).map_err(failed())?)
    }

    fn can_hang(&self) -> bool {
        false
    }

    fn is_a_program(&self) -> bool {
        true
    }

    fn program(&mut self) -> Option<(&mut Program, &Hello)> {
        let new = || Program::new(&self.command, &self.patience).into();
        Some((self.program.get_or_insert_with(new), &self.hello))
    }

    fn claim(&mut self, features: &BTreeSet<Feature>) {
        self.claimed.extend(features);
        self.hello = self.hello.clone().with(features.iter().copied());
    }

    fn log(&mut self) -> String {
        let mut log = self.log.clone();
        if let Some(process) = &mut self.process {
            process.read_log();
            log.extend(&process.log);
        }
        String::from_utf8_lossy(&log).into_owned()
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let is_interrupted = self.patience.interrupted.load(Ordering::Relaxed);
        self.stop(if is_interrupted { GRACE } else { self.patience.open.min(5 * GRACE) });
    }
}
