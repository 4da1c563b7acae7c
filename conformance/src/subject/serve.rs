//! A subject's side of the wire protocol.

use std::io::{self, BufRead, Write};
use std::path::Path;

use super::{Engine, Plain, Session, Subject};
use crate::protocol::json::Request;
use crate::protocol::{Hello, Reply, SubjectError, SubjectResult};

/// Speaks the wire protocol on standard input and output, until the input ends.
///
/// This makes a program that `cobblespec check -- COMMAND` can check. `open` opens the store in a
/// directory, and may choose its settings from the seed. Nothing else may write to standard output.
pub fn serve_engine<E: Engine>(
    hello: Hello,
    open: impl FnMut(&Path, u64) -> SubjectResult<E>,
) -> io::Result<()> {
    serve_connecting(hello, open, |_, _| Err(SubjectError::failed("clients need `serve_shared`")))
}

/// The same, where `connect` starts a client of the open store.
pub(super) fn serve_connecting<E: Engine>(
    hello: Hello,
    mut open: impl FnMut(&Path, u64) -> SubjectResult<E>,
    connect: fn(&E, &Path) -> SubjectResult,
) -> io::Result<()> {
    let mut session = None;
    converse(io::stdin().lock(), io::stdout().lock(), |request, reply| match request {
        Ok(request) if request.op == "hello" => serde_json::to_writer(reply, &hello),
        parsed => {
            let answer = answer(parsed, &mut session, &mut open, connect);
            serde_json::to_writer(reply, &answer.unwrap_or_else(Reply::Error))
        }
    })?;
    let closed = session.map_or(Ok(()), Session::close);
    closed.map_err(|error| io::Error::other(format!("closing the store {error}")))
}

/// Has `answer` write the reply to each line of `input`.
pub(super) fn converse(
    mut input: impl BufRead,
    mut output: impl Write,
    mut answer: impl FnMut(serde_json::Result<Request>, &mut Vec<u8>) -> serde_json::Result<()>,
) -> io::Result<()> {
    let (mut request, mut reply) = (Vec::new(), Vec::new());
    while input.read_until(b'\n', &mut request)? > 0 {
        if !request.trim_ascii().is_empty() {
            answer(serde_json::from_slice(&request), &mut reply)?;
            reply.push(b'\n');
            output.write_all(&reply)?;
            output.flush()?;
        }
        request.clear();
        reply.clear();
    }
    Ok(())
}

/// As [`serve_engine`], for a [`Subject`].
pub fn serve<S: Subject>(
    hello: Hello,
    mut open: impl FnMut(&Path, u64) -> SubjectResult<S>,
) -> io::Result<()> {
    serve_engine(hello, |dir, seed| open(dir, seed).map(Plain::new))
}

fn answer<'a, E: Engine + 'a>(
    request: serde_json::Result<Request>,
    session: &mut Option<Session<'a, E>>,
    open: impl FnOnce(&Path, u64) -> SubjectResult<E>,
    connect: fn(&E, &Path) -> SubjectResult,
) -> SubjectResult<Reply> {
    let request = request?;
    if request.op == "open" {
        let dir = request.dir.ok_or_else(|| SubjectError::failed("`open` needs \"dir\""))?;
        Session::reopen(session, || open(&dir, request.seed.unwrap_or_default()))?;
        return Ok(Reply::Done);
    }
    let session = session.as_mut().ok_or_else(|| SubjectError::failed("no store is open"))?;
    if request.op == "connect" {
        let path = request.path.ok_or_else(|| SubjectError::failed("`connect` needs \"path\""))?;
        return connect(session.engine(), &path).map(|()| Reply::Done);
    }
    Ok(session.step(&request.into_step().map_err(SubjectError::Failed)?))
}
