//! A subject's side of racing: an [`Engine`] that is shared with a thread for each client.

use std::io::{self, BufReader};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use super::serve::{converse, serve_connecting};
use super::{Engine, EngineTxn, Session};
use crate::protocol::{Begin, Feature, Hello, Reply, SubjectError, SubjectResult, Update};

/// As [`serve_engine`](crate::serve_engine), for a store that threads can share, so that the harness
/// races clients against it too. It claims `Feature::Clients`. A client's step may wait for another's.
pub fn serve_shared<E: Engine + Send + Sync + 'static>(
    hello: Hello,
    mut open: impl FnMut(&Path, u64) -> SubjectResult<E>,
) -> io::Result<()> {
    let open = |dir: &Path, seed| Ok(Shared::new(open(dir, seed)?.into()));
    serve_connecting(hello.with([Feature::Clients]), open, Shared::connect)
}

struct Shared<E> {
    engine: Arc<E>,
    clients: (mpsc::Sender<JoinHandle<()>>, mpsc::Receiver<JoinHandle<()>>),
}

impl<E: Engine + Send + Sync + 'static> Shared<E> {
    fn new(engine: Arc<E>) -> Self {
        Self { engine, clients: mpsc::channel() }
    }

    fn connect(&self, path: &Path) -> SubjectResult {
        let (stream, engine) = (UnixStream::connect(path)?, self.engine.clone());
        let client = thread::Builder::new().spawn(move || {
            let mut session = Session::new(Self::new(engine));
            // The harness may hang up at any moment, which ends the transaction that is running.
            let _ = converse(BufReader::new(&stream), &stream, |request, out| {
                let step = request.map_err(|error| error.to_string()).and_then(|it| it.into_step());
                let failed = |why| Reply::Error(SubjectError::Failed(why));
                serde_json::to_writer(out, &step.map_or_else(failed, |step| session.step(&step)))
            });
        })?;
        self.clients.0.send(client).map_err(|_| SubjectError::failed("the store is closed"))
    }

    /// Waits for the clients. If one has panicked, so does this.
    fn join(&self) {
        for client in self.clients.1.try_iter() {
            client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
    }

    fn alone(&mut self) -> SubjectResult<&mut E> {
        self.join();
        Arc::get_mut(&mut self.engine)
            .ok_or_else(|| SubjectError::failed("that is not for a client"))
    }
}

impl<E: Engine + Send + Sync + 'static> Engine for Shared<E> {
    fn begin(&self, begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        self.engine.begin(begin)
    }

    fn single(&self, begin: Begin) -> SubjectResult<Box<dyn EngineTxn + '_>> {
        self.engine.single(begin)
    }

    fn batch(&self, begin: Begin, updates: &[Update]) -> SubjectResult {
        self.engine.batch(begin, updates)
    }

    fn create_space(&mut self, space: u64) -> SubjectResult {
        self.alone()?.create_space(space)
    }

    fn drop_space(&mut self, space: u64) -> SubjectResult {
        self.alone()?.drop_space(space)
    }

    fn flush(&self, space: u64) -> SubjectResult {
        self.engine.flush(space)
    }

    fn compact(&self, space: u64) -> SubjectResult {
        self.engine.compact(space)
    }

    fn sync(&self) -> SubjectResult {
        self.engine.sync()
    }

    fn close(self) -> SubjectResult {
        self.join();
        Arc::into_inner(self.engine).map_or(Ok(()), E::close)
    }
}
