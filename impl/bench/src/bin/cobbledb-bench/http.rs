//! The database behind `cobbledb serve`, which this starts on a free port of loopback.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    path::Path,
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, bail, ensure};
use cobbledb_bench::{
    Client, Engine, EngineName, Job, Outcome, Plan, Transaction, name_of, on_threads,
};
use serde_json::{Value as Json, json};

use crate::process;

/// A client knows the newest snapshot only from its last reply, so the server keeps this many more.
const RETENTION_MARGIN: u64 = 1000;

pub(crate) fn open(job: &Job, dir: &Path) -> Result<Box<dyn Engine>> {
    let retention = if job.retention() == 0 { 0 } else { job.retention() + RETENTION_MARGIN };
    let mut process = Process(
        Command::new(process::server()?)
            .arg("serve")
            .arg(dir)
            .args(["--listen", "127.0.0.1:0", "--json", "--max-connections", "2048"])
            .args(["--durability", &name_of(&job.settings.durability)])
            .args(["--isolation", &name_of(&job.isolation())])
            .args(["--retention", &retention.to_string()])
            .args(["--memtable-size", &job.settings.memtable_bytes().to_string()])
            .args(["--cache-size", &job.settings.cache_bytes().to_string()])
            .env_remove("COBBLEDB_TOKEN")
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start the server")?,
    );
    let mut line = String::new();
    BufReader::new(process.0.stdout.as_mut().expect("it is piped")).read_line(&mut line)?;
    let greeting: Json = serde_json::from_str(&line).context("the server did not start")?;
    let address =
        greeting["url"].as_str().and_then(|url| url.strip_prefix("http://")?.parse().ok());
    let address = address.with_context(|| format!("the server gave no address: {line}"))?;
    let is_interactive = job.engine == EngineName::HttpInteractive;
    Ok(Box::new(Server { _process: process, address, is_interactive }))
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        // Its database is about to be deleted, so it need not close that.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Server {
    _process: Process,
    address: SocketAddr,
    is_interactive: bool,
}

impl Engine for Server {
    fn drive(&self, clients: Vec<Client>) -> Result<Vec<Client>> {
        on_threads(clients, || {
            let mut session = Session { connection: Connection::open(self.address)?, newest: 0 };
            Ok(move |plan: &mut Plan| match self.is_interactive {
                true => session.interact(plan),
                false => session.transact(plan),
            })
        })
    }

    fn has_older_snapshots(&self) -> bool {
        true
    }
}

/// One client's dealings with the server.
struct Session {
    connection: Connection,
    /// The newest snapshot that it knows of.
    newest: u64,
}

impl Session {
    /// The plan is applied twice: once to gather the request, and once to take in the results.
    fn transact(&mut self, plan: &mut Plan) -> Result<Outcome> {
        let mut operations = Vec::new();
        plan.apply(&mut Remote(|operation| {
            operations.push(operation);
            Ok(Json::Null)
        }))?;
        let request = Json::from_iter([("ops", operations)]);
        let Some(mut reply) = self.begin("/v1/transact", request, plan.age())? else {
            return Ok(Outcome::Aborted);
        };
        let mut results = reply["results"].as_array_mut().context("no results came")?.drain(..);
        plan.apply(&mut Remote(|_| results.next().context("too few results came")))?;
        Ok(Outcome::Committed)
    }

    fn interact(&mut self, plan: &mut Plan) -> Result<Outcome> {
        let begun = self.begin("/v1/transactions", json!({}), plan.age())?.unwrap_or_default();
        let path = format!("/v1/transactions/{}", begun["id"].as_str().context("no id came")?);
        plan.apply(&mut Remote(|operation| {
            let reply =
                self.connection.post(&path, &Json::from_iter([("ops", vec![operation])]))?;
            Ok(self.accept(reply)?.context("a conflict came before the commit")?["results"][0]
                .take())
        }))?;
        let reply = self.connection.post(&format!("{path}/commit"), &json!({}))?;
        Ok(self.accept(reply)?.map_or(Outcome::Aborted, |_| Outcome::Committed))
    }

    fn begin(&mut self, path: &str, mut request: Json, age: u64) -> Result<Option<Json>> {
        loop {
            if age > 0 {
                request["snapshot"] = (self.newest - age).into();
            }
            let reply = self.connection.post(path, &request)?;
            if reply["error"] != "snapshot_too_old" {
                return self.accept(reply);
            }
            let fresh = self.connection.post("/v1/transact", &json!({}))?;
            self.accept(fresh)?;
        }
    }

    /// The reply if it tells of success, and `None` if of a conflict.
    fn accept(&mut self, reply: Json) -> Result<Option<Json>> {
        match reply["error"].as_str() {
            None => {}
            Some("conflict") => return Ok(None),
            Some(_) => bail!("the server answered {reply}"),
        }
        let seen = reply["commit"].as_u64().map(|ct| ct + 1).or(reply["snapshot"].as_u64());
        self.newest = self.newest.max(seen.unwrap_or(0));
        Ok(Some(reply))
    }
}

/// A transaction whose function takes an operation and gives its result, both as JSON.
struct Remote<F>(F);

impl<F: FnMut(Json) -> Result<Json>> Transaction for Remote<F> {
    fn get(&mut self, key: &[u8]) -> Result<bool> {
        Ok(!self.0(json!({"op": "get", "key": str::from_utf8(key)?}))?["value"].is_null())
    }

    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let (key, value) = (str::from_utf8(key)?, str::from_utf8(value)?);
        self.0(json!({"op": "put", "key": key, "value": value})).map(drop)
    }

    fn scan(&mut self, from: &[u8], limit: usize) -> Result<usize> {
        let page = self.0(json!({"op": "scan", "from": str::from_utf8(from)?, "limit": limit}))?;
        Ok(page["entries"].as_array().map_or(0, Vec::len))
    }

    fn get_counter(&mut self, key: &[u8]) -> Result<Option<i64>> {
        Ok(self.0(json!({"op": "get", "key": str::from_utf8(key)?}))?["value"].as_i64())
    }

    fn put_counter(&mut self, key: &[u8], counter: i64) -> Result<()> {
        self.0(json!({"op": "put", "key": str::from_utf8(key)?, "value": counter})).map(drop)
    }

    fn increment(&mut self, key: &[u8]) -> Result<()> {
        self.0(json!({"op": "incr", "key": str::from_utf8(key)?, "by": 1})).map(drop)
    }
}

/// A kept-alive connection. It shares the processors with the server, so it does no more than it
/// must: one `write` a request, and mostly one `read`.
struct Connection {
    stream: BufReader<TcpStream>,
    address: SocketAddr,
}

impl Connection {
    fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).context("cannot reach the server")?;
        stream.set_nodelay(true)?;
        Ok(Self { stream: BufReader::new(stream), address })
    }

    fn post(&mut self, path: &str, body: &Json) -> Result<Json> {
        let body = serde_json::to_string(body)?;
        let request = format!(
            "POST {path} HTTP/1.1\r\nHost: {}\r\nContent-Length: {}\r\n\r\n{body}",
            self.address,
            body.len()
        );
        self.stream.get_mut().write_all(request.as_bytes())?;

        let (mut line, mut length) = (String::new(), None);
        while line != "\r\n" {
            line.clear();
            ensure!(self.stream.read_line(&mut line)? > 0, "the server closed the connection");
            if let Some((name, value)) = line.split_once(':')
                && name.eq_ignore_ascii_case("content-length")
            {
                length = Some(value.trim().parse()?);
            }
        }
        let mut reply = vec![0; length.context("a reply came without a length")?];
        self.stream.read_exact(&mut reply)?;
        serde_json::from_slice(&reply).context("a reply is not JSON")
    }
}
