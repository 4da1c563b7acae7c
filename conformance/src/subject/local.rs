//! A subject in the harness's own process.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::sync::Once;

use super::built_in::Simulated;
use super::driver::{CaseDir, Driver, Trouble};
use super::{Engine, Session};
use crate::protocol::{Cause, Exit, Hello, Reply, Scenario, Step, SubjectResult};

/// Where a subject keeps its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// Each case gets a temporary directory.
    Disk,
    /// It brings its own disk, or needs none.
    Memory,
}

/// What a store is opened with.
#[derive(Clone, Debug, Default)]
pub(crate) struct Opening {
    pub(crate) dir: PathBuf,
    pub(crate) seed: u64,
    pub(crate) small: bool,
    /// Whether this is the first open of a case.
    pub(crate) is_new: bool,
}

type Open<S> = Box<dyn FnMut(&Opening) -> SubjectResult<S>>;

pub(crate) struct Local<S: Engine + 'static> {
    hello: Hello,
    open: Open<S>,
    place: Place,
    session: Option<Session<'static, S>>,
    opening: Opening,
    dir: Option<CaseDir>,
    /// Decides whether a kill comes before a commit or after it.
    coin: fastrand::Rng,
    pub(crate) simulated: Option<Simulated>,
}

impl<S: Engine + 'static> Local<S> {
    pub(crate) fn new(
        hello: Hello,
        place: Place,
        open: impl FnMut(&Opening) -> SubjectResult<S> + 'static,
    ) -> Self {
        let (open, coin) = (Box::new(open), fastrand::Rng::with_seed(0));
        Self {
            hello,
            open,
            place,
            session: None,
            opening: Opening::default(),
            dir: None,
            coin,
            simulated: None,
        }
    }

    /// Runs the subject's code. After a panic its state is not to be trusted, and goes.
    fn guard<T>(&mut self, work: impl FnOnce(&mut Self) -> SubjectResult<T>) -> Result<T, Trouble> {
        match catch(|| work(self)) {
            Ok(done) => done.map_err(|error| Cause::Error(error.to_string()).into()),
            Err(panic) => {
                self.discard();
                Err(Cause::Exit(panic).into())
            }
        }
    }

    fn discard(&mut self) {
        let session = self.session.take();
        // It has failed already, or its case is over: a further panic has nothing to add.
        let _ = catch(|| drop(session));
    }
}

impl<S: Engine + 'static> Driver for Local<S> {
    fn hello(&self) -> &Hello {
        &self.hello
    }

    fn start(&mut self, &Scenario { seed, small, .. }: &Scenario) -> Result<(), Trouble> {
        self.close()?;
        self.dir = (self.place == Place::Disk).then(CaseDir::new).transpose()?;
        let dir = self.dir.as_ref().map_or(PathBuf::from("/store"), |dir| dir.path.clone());
        self.opening = Opening { dir, seed, small, is_new: true };
        self.coin.seed(seed);
        self.reopen()
    }

    fn step(&mut self, step: &Step) -> Result<Reply, Trouble> {
        self.guard(|local| Ok(local.session.as_mut().expect("a store is open").step(step)))
    }

    fn reopen(&mut self) -> Result<(), Trouble> {
        self.guard(|Self { session, open, opening, .. }| {
            let opened = Session::reopen(session, || open(opening));
            opening.is_new = false;
            opened
        })
    }

    fn kill(&mut self, during: Option<&Step>) -> Result<Option<Reply>, Trouble> {
        let reply = during.filter(|_| self.coin.bool()).map(|step| self.step(step)).transpose()?;
        self.guard(|local| Ok(local.session.take().map(Session::kill)))?;
        Ok(reply.filter(|reply| *reply != Reply::Done))
    }

    fn close(&mut self) -> Result<(), Trouble> {
        self.guard(|local| local.session.take().map_or(Ok(()), Session::close))
    }

    fn simulated(&self) -> Option<&Simulated> {
        self.simulated.as_ref()
    }
}

impl<S: Engine + 'static> Drop for Local<S> {
    fn drop(&mut self) {
        self.discard();
    }
}

thread_local! {
    /// `Some` while this thread catches panics, and then the one that it caught.
    static CAUGHT: RefCell<Option<Exit>> = const { RefCell::new(None) };
}

/// Turns a panic into its message and place. Shrinking repeats it many times, so it is not printed.
pub(crate) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Exit> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if CAUGHT.with_borrow(Option::is_some) {
                let place = panic.location().map(ToString::to_string).unwrap_or_default();
                let message = panic.payload_as_str().unwrap_or_default().to_owned();
                CAUGHT.set(Some(Exit { status: None, panic: Some((place, message)) }));
            } else {
                print(panic);
            }
        }));
    });
    let outer = CAUGHT.replace(Some(Exit::default()));
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    let caught = CAUGHT.replace(outer);
    outcome.map_err(|_| caught.expect("this thread was catching"))
}
