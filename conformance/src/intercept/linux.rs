//! Starting a child under the filter, and serving its calls.

use std::path::Path;
use std::process::{Child, Command};
use std::sync::mpsc;
use std::{io, thread};

use rustix::fs::{CWD, RenameFlags};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

use super::seccomp::Listener;
use super::{Answer, Scope, Stopped, Thread, decode};

/// Starts `command`, and has `handler` answer its file calls and those of all that it starts, one at a
/// time. The outer error says why calls cannot be intercepted, and the inner why it did not start.
pub(crate) fn spawn(
    command: &mut Command,
    scope: Scope,
    mut handler: impl FnMut(Stopped) -> Answer + Send + 'static,
) -> io::Result<io::Result<Child>> {
    let (hand_over, handed) = mpsc::sync_channel::<Listener>(1);
    // It ends when the last process under the filter has.
    thread::Builder::new().name("intercept".into()).spawn(move || {
        let Ok(listener) = handed.recv() else { return };
        while let Some(waiting) = listener.next() {
            let stopped = decode::stopped(Thread(waiting.pid), &waiting.data);
            listener.answer(waiting.id, stopped.map_or(Answer::Proceed, &mut handler));
        }
    })?;
    // A filter binds the thread that installs it, for good, and whatever that thread starts. So one that
    // is made for the purpose gives us the listener with no code between fork and exec.
    let start = move || {
        hand_over.send(Listener::install(&decode::numbers(scope))?).map_err(io::Error::other)?;
        Ok(command.spawn())
    };
    thread::scope(|threads| {
        let started = thread::Builder::new().spawn_scoped(threads, start)?.join();
        started.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Swaps two names at once.
pub(crate) fn exchange(a: &Path, b: &Path) -> io::Result<()> {
    Ok(rustix::fs::renameat_with(CWD, a, CWD, b, RenameFlags::EXCHANGE)?)
}

/// While this lives, the kernel cuts a process's writes short at an offset. That is the one way to make
/// a `write` short and have the descriptor's position agree, without holding the descriptor.
pub(crate) struct SizeLimit {
    process: Pid,
    before: Rlimit,
}

impl SizeLimit {
    pub(crate) fn impose(thread: Thread, offset: usize) -> io::Result<Self> {
        let process = Pid::from_raw(thread.process()?).ok_or(io::ErrorKind::NotFound)?;
        let limit = Rlimit { current: Some(offset as u64), ..getrlimit(Resource::Fsize) };
        Ok(Self { process, before: prlimit(Some(process), Resource::Fsize, limit)? })
    }
}

impl Drop for SizeLimit {
    fn drop(&mut self) {
        // It fails only if the process has gone.
        let _ = prlimit(Some(self.process), Resource::Fsize, self.before);
    }
}
