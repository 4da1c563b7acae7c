//! A child process that is spoken to in lines, and cannot block, flood or outlive the harness.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{self, ChildStderr, ChildStdin, ChildStdout, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{self as os, Pid, Signal, WaitId, WaitIdOptions, WaitOptions};

const MAX_LOG_BYTES: usize = 32 << 10;
/// How often a wait looks up, for an interrupt or for an exit that left the pipes open.
const GLANCE: Duration = Duration::from_millis(50);

/// Why no line came.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Silence {
    Gone,
    Late,
    /// The line went past its limit.
    Flood,
    Interrupted,
}

pub(super) struct Process {
    child: process::Child,
    /// The child leads a process group, so that a kill reaches whatever it started.
    group: Pid,
    input: Option<ChildStdin>,
    output: ChildStdout,
    errors: Option<ChildStderr>,
    unread: Vec<u8>,
    chunk: Vec<u8>,
    /// The end of its standard error.
    pub(super) log: VecDeque<u8>,
    interrupted: Arc<AtomicBool>,
    status: Option<ExitStatus>,
}

impl Process {
    /// The command that makes a child of the kind that [`new`](Self::new) takes.
    pub(super) fn command(words: &[OsString]) -> io::Result<Command> {
        let (program, arguments) = words.split_first().ok_or(io::ErrorKind::InvalidInput)?;
        let mut command = Command::new(program);
        command
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0);
        Ok(command)
    }

    pub(super) fn new(mut child: process::Child, interrupted: Arc<AtomicBool>) -> io::Result<Self> {
        let pipes = (child.stdin.take(), child.stdout.take(), child.stderr.take());
        let (Some(input), Some(output), Some(errors)) = pipes else {
            unreachable!("all are piped")
        };
        let blocking = rustix::io::ioctl_fionbio(&input, true)
            .and_then(|()| rustix::io::ioctl_fionbio(&errors, true));
        let process = Self {
            group: Pid::from_child(&child),
            child,
            input: Some(input),
            output,
            errors: Some(errors),
            unread: Vec::new(),
            chunk: vec![0; 64 << 10],
            log: VecDeque::new(),
            interrupted,
            status: None,
        };
        blocking?;
        Ok(process)
    }

    /// Writes `request`, and reads the next line that is not blank.
    pub(super) fn exchange(
        &mut self,
        request: &[u8],
        patience: Duration,
        max_line_bytes: usize,
    ) -> Result<Vec<u8>, Silence> {
        self.exchange_while(request, patience, max_line_bytes, GLANCE, || true)
    }

    /// The same, but the line is also late once `go_on`, which is asked at each `glance`, says no.
    pub(super) fn exchange_while(
        &mut self,
        mut request: &[u8],
        patience: Duration,
        max_line_bytes: usize,
        glance: Duration,
        mut go_on: impl FnMut() -> bool,
    ) -> Result<Vec<u8>, Silence> {
        let (start, mut searched) = (Instant::now(), 0);
        loop {
            request = &request[self.write(request)..];
            let left = patience.saturating_sub(start.elapsed());
            let has_output = self.wait(!request.is_empty(), left.min(glance));
            if has_output {
                match self.output.read(&mut self.chunk) {
                    Ok(0) => return Err(Silence::Gone),
                    Ok(count) => self.unread.extend_from_slice(&self.chunk[..count]),
                    Err(_) => {}
                }
            }
            if searched == 0 {
                self.unread.drain(..self.unread.len() - self.unread.trim_ascii_start().len());
            }
            if let Some(end) = self.unread[searched..].iter().position(|&byte| byte == b'\n') {
                let rest = self.unread.split_off(searched + end + 1);
                return Ok(std::mem::replace(&mut self.unread, rest));
            }
            searched = self.unread.len();
            if searched > max_line_bytes {
                return Err(Silence::Flood);
            } else if self.interrupted.load(Ordering::Relaxed) {
                return Err(Silence::Interrupted);
            } else if !has_output && self.has_exited() && !self.wait(false, Duration::ZERO) {
                return Err(Silence::Gone);
            } else if left.is_zero() || !go_on() {
                return Err(Silence::Late);
            }
        }
    }

    #[cfg(target_os = "linux")]
    pub(super) fn group(&self) -> Pid {
        self.group
    }

    /// What it has printed beyond the lines that were read.
    pub(super) fn unread(&self) -> &[u8] {
        self.unread.trim_ascii()
    }

    fn write(&mut self, bytes: &[u8]) -> usize {
        let Some(input) = self.input.as_mut().filter(|_| !bytes.is_empty()) else { return 0 };
        match input.write(bytes) {
            // What it printed before it went may still say why.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => bytes.len(),
            written => written.unwrap_or(0),
        }
    }

    /// Waits until a pipe is ready, and takes in the log. Returns whether there is output to read.
    fn wait(&mut self, to_write: bool, at_most: Duration) -> bool {
        let mut pipes = Vec::with_capacity(3);
        pipes.push(PollFd::new(&self.output, PollFlags::IN));
        pipes.extend(self.errors.iter().map(|errors| PollFd::new(errors, PollFlags::IN)));
        let input = self.input.iter().filter(|_| to_write);
        pipes.extend(input.map(|input| PollFd::new(input, PollFlags::OUT)));
        // A signal cuts the wait short and leaves no pipe ready, which every caller allows for.
        let _ = poll(&mut pipes, Timespec::try_from(at_most).ok().as_ref());
        let [has_output, has_log] =
            [0, 1].map(|index| pipes.get(index).is_some_and(|pipe| !pipe.revents().is_empty()));
        if has_log {
            self.read_log();
        }
        has_output
    }

    pub(super) fn read_log(&mut self) {
        match self.errors.as_mut().map(|errors| errors.read(&mut self.chunk)) {
            Some(Ok(0)) => self.errors = None,
            Some(Ok(count)) => self.log.extend(&self.chunk[..count]),
            Some(Err(_)) | None => {}
        }
        self.log.drain(..self.log.len().saturating_sub(MAX_LOG_BYTES));
    }

    /// Leaves the child unreaped, so that no other process can be given its group's number.
    pub(super) fn has_exited(&self) -> bool {
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        self.status.is_some() || !matches!(os::waitid(WaitId::Pid(self.group), peek), Ok(None))
    }

    /// Ends its input and gives it `patience` to exit, then kills what is left. Returns its status if
    /// it went by itself.
    pub(super) fn finish(&mut self, patience: Duration) -> Option<ExitStatus> {
        self.input = None;
        let start = Instant::now();
        while !self.has_exited() && start.elapsed() < patience {
            self.read_log();
            thread::sleep(Duration::from_millis(1));
        }
        let has_exited = self.has_exited();
        self.kill();
        self.status.filter(|_| has_exited)
    }

    /// Sends SIGKILL to its whole group, and waits until their files and locks are free.
    pub(super) fn kill(&mut self) {
        if self.status.is_some() {
            return;
        }
        // Either fails only if there is nothing left to kill.
        let _ = os::kill_process_group(self.group, Signal::KILL);
        let _ = self.child.kill();
        self.status = Some(self.child.wait().unwrap_or_default());
        // An orphan that nobody reaps stays in the group for ever, so this wait has a bound.
        let start = Instant::now();
        while os::test_kill_process_group(self.group).is_ok() && start.elapsed().as_secs() < 2 {
            if !matches!(os::waitpgid(self.group, WaitOptions::NOHANG), Ok(Some(_))) {
                thread::sleep(Duration::from_millis(1));
            }
        }
        self.read_log();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
