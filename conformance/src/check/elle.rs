//! A run in the format of Jepsen's Elle, for the opinion of a checker that shares nothing with ours.
//!
//! Elle has no timestamps. It infers the order of a key's updates from the values read, which it can do
//! only if each key holds a list that every update appends to. So this is a workload of its own, and
//! the judge never sees it.

use std::collections::VecDeque;
use std::io::{self, Write};

use cobbledb_spec::Value;
use serde_json::{Value as Json, json};

use super::Check;
use crate::protocol::{
    Begin, Cause, Error, Feature, Reply, Scenario, Step, SubjectError, Transactions, show,
};
use crate::subject::{Driver, Trouble};

const CLIENTS: usize = 5;
const KEYS_IN_USE: usize = 8;
/// After this many appends a key gives way to a new one, which keeps the lists short.
const APPENDS_PER_KEY: u64 = 24;

impl Check {
    /// Runs this many transactions of Elle's `list-append` workload, interleaved by the seed, and writes
    /// their history to `out` as JSON. It does not judge them.
    pub fn export_elle(&self, transactions: u64, out: impl Write) -> Result<(), Error> {
        let mut driver = self.launch(&self.patience)?;
        if driver.hello().transactions != Transactions::ReadWrite {
            return Err(Error::Usage("Elle's workload needs transactions that update".into()));
        }
        let mut workload = Workload {
            driver: &mut *driver,
            rng: fastrand::Rng::with_seed(self.seed),
            clients: Default::default(),
            keys: std::array::from_fn(|key| (key, 0)),
            begun: 0,
            out,
            written: 0,
        };
        let mut case = Scenario::new(Vec::new());
        (case.seed, case.small) = (self.seed, self.is_built_in);
        match Trouble::verdict(workload.run(&case, transactions))? {
            Some(cause) => Err(Error::Subject(format!("the run could not go on: {cause}"))),
            None => Ok(()),
        }
    }
}

#[derive(Clone, Copy)]
enum MicroOp {
    Read { key: usize },
    Append { key: usize, element: u64 },
}

struct Running {
    txn: u64,
    writes: bool,
    to_do: VecDeque<MicroOp>,
    /// Its micro-operations as Elle writes them. A read is filled in when it is done.
    value: Vec<Json>,
}

struct Workload<'a, W> {
    driver: &'a mut dyn Driver,
    rng: fastrand::Rng,
    clients: [Option<Running>; CLIENTS],
    /// The keys in use, each with the last element given to it.
    keys: [(usize, u64); KEYS_IN_USE],
    begun: u64,
    out: W,
    written: u64,
}

impl<W: Write> Workload<'_, W> {
    fn run(&mut self, case: &Scenario, transactions: u64) -> Result<(), Trouble> {
        self.driver.start(case)?;
        self.write("[")?;
        while self.begun < transactions || self.clients.iter().any(Option::is_some) {
            let client = self.rng.usize(..CLIENTS);
            match self.clients[client].take() {
                Some(running) => self.advance(client, running)?,
                None if self.begun < transactions => self.begin(client)?,
                None => {}
            }
            for (feature, step, odds) in
                [(Feature::Flush, Step::Flush, 200), (Feature::Compact, Step::Compact, 1000)]
            {
                if self.rng.u32(..odds) == 0 && self.driver.hello().has(feature) {
                    self.send(&step)?;
                }
            }
        }
        self.write("\n]\n")?;
        self.out.flush().map_err(unwritten)?;
        self.driver.close()
    }

    fn begin(&mut self, client: usize) -> Result<(), Trouble> {
        let single_writer = self.driver.hello().has(Feature::SingleWriter);
        let may_write = !single_writer || !self.clients.iter().flatten().any(|other| other.writes);
        let to_do = VecDeque::from_iter((0..self.rng.usize(1..=4)).map(|_| self.plan(may_write)));
        let writes = to_do.iter().any(|op| matches!(op, MicroOp::Append { .. }));
        let value = to_do.iter().map(|op| match op {
            MicroOp::Read { key } => json!(["r", key, null]),
            MicroOp::Append { key, element } => json!(["append", key, element]),
        });
        self.begun += 1;
        let running = Running { txn: self.begun, writes, value: value.collect(), to_do };
        self.record(client, "invoke", &running)?;
        let begin = Begin {
            write: writes && self.driver.hello().is_told_of_writers(),
            ..Begin::new(running.txn)
        };
        let reply = self.send(&Step::Begin(begin))?;
        self.go_on(client, running, reply)
    }

    fn plan(&mut self, may_write: bool) -> MicroOp {
        let (key, last) = &mut self.keys[self.rng.usize(..KEYS_IN_USE)];
        if !may_write || self.rng.bool() {
            return MicroOp::Read { key: *key };
        }
        if *last == APPENDS_PER_KEY {
            (*key, *last) = (*key + KEYS_IN_USE, 0);
        }
        *last += 1;
        MicroOp::Append { key: *key, element: *last }
    }

    fn advance(&mut self, client: usize, mut running: Running) -> Result<(), Trouble> {
        let (txn, index) = (running.txn, running.value.len() - running.to_do.len());
        let Some(op) = running.to_do.pop_front() else {
            let reply = self.send(&Step::Commit { txn, crash: false })?;
            return self.record(client, if reply.is_some() { "ok" } else { "fail" }, &running);
        };
        let (MicroOp::Read { key } | MicroOp::Append { key, .. }) = op;
        let key = key.to_string().into_bytes();
        let mut reply = self.send(&Step::Get { txn, key: key.clone() })?;
        if let Some(Reply::Value(value)) = &reply {
            let mut list = parse_list(value.as_ref())?;
            if let MicroOp::Append { element, .. } = op {
                list.push(element);
                reply =
                    self.send(&Step::Put { txn, key, value: json!(list).to_string().into() })?;
            } else {
                running.value[index][2] = json!(list);
            }
        }
        self.go_on(client, running, reply)
    }

    fn go_on(
        &mut self,
        client: usize,
        running: Running,
        reply: Option<Reply>,
    ) -> Result<(), Trouble> {
        if reply.is_none() {
            return self.record(client, "fail", &running);
        }
        self.clients[client] = Some(running);
        Ok(())
    }

    /// The reply, or `None` for a conflict.
    fn send(&mut self, step: &Step) -> Result<Option<Reply>, Trouble> {
        match self.driver.step(step)? {
            Reply::Error(SubjectError::Conflict) => Ok(None),
            Reply::Error(error) => Err(Cause::Error(error.to_string()).into()),
            reply => Ok(Some(reply)),
        }
    }

    fn record(&mut self, client: usize, kind: &str, running: &Running) -> Result<(), Trouble> {
        let index = self.written;
        let op = json!({"index": index, "type": kind, "process": client, "f": "txn", "value": running.value});
        self.written += 1;
        self.write(&format!("{}\n{op}", if index == 0 { "" } else { "," }))
    }

    fn write(&mut self, text: &str) -> Result<(), Trouble> {
        self.out.write_all(text.as_bytes()).map_err(unwritten)
    }
}

fn unwritten(error: io::Error) -> Trouble {
    Error::io("write the history")(error).into()
}

fn parse_list(value: Option<&Value>) -> Result<Vec<u64>, Cause> {
    let Some(value) = value else { return Ok(Vec::new()) };
    let list = value.as_bytes().and_then(|bytes| serde_json::from_slice(bytes).ok());
    list.ok_or_else(|| Cause::Error(format!("{}, which was never put", show::value(Some(value)))))
}
