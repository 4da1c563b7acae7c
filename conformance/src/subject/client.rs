//! The harness's side of one racing client.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::Patience;
use crate::protocol::json::{Wire, read_reply};
use crate::protocol::{Error, Reply, Step, show};

const GLANCE: Duration = Duration::from_millis(50);
const MAX_REPLY_BYTES: u64 = 64 << 20;

pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    patience: Patience,
    /// Whether every `begin` must have `write`.
    says_write: bool,
}

/// What the clients of one race share.
#[derive(Default)]
pub(crate) struct Track {
    /// It ticks before each request and after each reply, so its times are in the true order.
    clock: AtomicU64,
    /// Whether a client has lost its connection or its patience, so that the others need not wait.
    is_abandoned: AtomicBool,
}

/// Why a client got no reply.
#[derive(Debug)]
pub(crate) enum Lapse {
    /// Nor did any other, for this long.
    Hang(Duration),
    Closed,
    Abandoned,
    Fatal(Error),
}

impl Client {
    pub(super) fn new(
        stream: UnixStream,
        patience: &Patience,
        says_write: bool,
    ) -> std::io::Result<Self> {
        stream.set_nonblocking(false)?;
        stream.set_read_timeout(Some(GLANCE))?;
        stream.set_write_timeout(Some(patience.step.max(GLANCE)))?;
        Ok(Self { stream: BufReader::new(stream), patience: patience.clone(), says_write })
    }

    /// Sends `step`, and gives its reply, with a time before the one and a time after the other.
    pub(crate) fn ask(&mut self, step: &Step, track: &Track) -> Result<(Reply, [u64; 2]), Lapse> {
        let mut line = serde_json::to_vec(&Wire(step, self.says_write)).expect("a step is JSON");
        line.push(b'\n');
        let asked = track.clock.fetch_add(1, SeqCst);
        let sent = self.stream.get_mut().write_all(&line).map_err(|_| Lapse::Closed);
        let reply = sent.and_then(|()| self.read(step, track));
        track.is_abandoned.fetch_or(reply.is_err(), SeqCst);
        Ok((reply?, [asked, track.clock.fetch_add(1, SeqCst)]))
    }

    fn read(&mut self, step: &Step, track: &Track) -> Result<Reply, Lapse> {
        let (mut line, mut since) = (Vec::new(), (track.clock.load(SeqCst), Instant::now()));
        while !line.ends_with(b"\n") || line.trim_ascii().is_empty() {
            let room = MAX_REPLY_BYTES.saturating_sub(line.len() as u64);
            let is_waiting = |kind| matches!(kind, ErrorKind::WouldBlock | ErrorKind::TimedOut);
            match (&mut self.stream).take(room).read_until(b'\n', &mut line) {
                Ok(1..) => continue,
                Err(error) if is_waiting(error.kind()) => {}
                _ => return Err(Lapse::Closed),
            }
            let now = track.clock.load(SeqCst);
            if self.patience.interrupted.load(SeqCst) {
                return Err(Lapse::Fatal(Error::Interrupted));
            } else if track.is_abandoned.load(SeqCst) {
                return Err(Lapse::Abandoned);
            } else if now != since.0 {
                since = (now, Instant::now());
            } else if since.1.elapsed() > self.patience.step {
                return Err(Lapse::Hang(self.patience.step));
            }
        }
        let mut unknown = Vec::new();
        let reply = read_reply(&line, Some(step), &mut unknown).map_err(|why| {
            let (op, why) = (step.op(), show::text(&why));
            Lapse::Fatal(Error::Subject(format!("a client's reply to `{op}` is none, as {why}")))
        })?;
        self.patience.warnings.give_for("a reply of the subject", unknown).map_err(Lapse::Fatal)?;
        Ok(reply)
    }
}
