//! A server on loopback, and a client that sends exactly the bytes it is given.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::{Child, Command},
};

use serde_json::Value;

use crate::sandbox::{Sandbox, eventually, signal};

pub(crate) const SERVE: &str = "serve db --listen 127.0.0.1:0";

pub(crate) struct Server {
    process: Child,
    address: String,
}

impl Server {
    pub(crate) fn start(sandbox: &Sandbox, flags: &str) -> Self {
        Self::spawn(&mut sandbox.command(&format!("{SERVE} {flags}")))
    }

    pub(crate) fn spawn(command: &mut Command) -> Self {
        let process = command.spawn().unwrap();
        let mut server = Self { process, address: String::new() };
        let mut banner = String::new();
        BufReader::new(server.process.stdout.take().unwrap()).read_line(&mut banner).unwrap();
        server.address = banner.trim().strip_prefix("listening on http://").unwrap().to_owned();
        server
    }

    pub(crate) fn address(&self) -> &str {
        &self.address
    }

    /// Opens a connection, and sends `bytes` on it.
    pub(crate) fn connect(&self, bytes: impl AsRef<[u8]>) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.write_all(bytes.as_ref()).unwrap();
        stream
    }

    /// `request` is a method and a path.
    pub(crate) fn send(&self, request: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send_with(request, "Host: localhost", body)
    }

    /// With one more header.
    pub(crate) fn send_and(&self, request: &str, header: &str, body: impl AsRef<[u8]>) -> Reply {
        self.send_with(request, &format!("Host: localhost\r\n{header}"), body)
    }

    pub(crate) fn send_with(&self, request: &str, headers: &str, body: impl AsRef<[u8]>) -> Reply {
        let (body, length) = (body.as_ref(), body.as_ref().len());
        let head = format!(
            "{request} HTTP/1.1\r\n{headers}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
        );
        Reply::read(self.connect([head.as_bytes(), body].concat()))
    }

    /// Begins a transaction, and gives its path.
    pub(crate) fn begin(&self, body: &str) -> String {
        let begun = self.send("POST /v1/transactions", body).json(201);
        format!("/v1/transactions/{}", begun["id"].as_str().unwrap())
    }

    pub(crate) fn metric(&self, name: &str) -> u64 {
        let text = self.send("GET /metrics", "").text(200);
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("cobbledb_{name} ")));
        value.unwrap().parse().unwrap()
    }

    pub(crate) fn signal(&self, name: &str) {
        signal(&self.process, name);
    }

    /// Waits for it to exit, and gives its status.
    pub(crate) fn exit(mut self) -> Option<i32> {
        eventually("the server exits", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap().code()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        // Printed here, its log is shown only if the test fails.
        let log = self.process.stderr.take().and_then(|log| io::read_to_string(log).ok());
        eprint!("{}", log.unwrap_or_default());
    }
}

pub(crate) struct Reply {
    pub(crate) status: u16,
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl Reply {
    pub(crate) fn read(mut stream: TcpStream) -> Self {
        let head = read_head(&mut stream);
        let mut body = Vec::new();
        stream.read_to_end(&mut body).unwrap();
        Self { status: head[9..12].parse().unwrap(), head, body }
    }

    #[track_caller]
    pub(crate) fn header(&self, name: &str) -> String {
        let value = self.head.lines().find_map(|line| line.strip_prefix(&format!("{name}: ")));
        value.expect(name).to_owned()
    }

    #[track_caller]
    pub(crate) fn text(self, status: u16) -> String {
        let text = String::from_utf8(self.body).unwrap();
        assert_eq!(self.status, status, "{text}");
        text
    }

    #[track_caller]
    pub(crate) fn json(self, status: u16) -> Value {
        serde_json::from_str(&self.text(status)).unwrap()
    }

    /// Checks that it is this error, with a message that names `cause`.
    #[track_caller]
    pub(crate) fn refusal(self, status: u16, code: &str, cause: &str) -> Value {
        let error = self.json(status);
        assert_eq!(error["error"], code, "{error}");
        assert!(error["message"].as_str().unwrap().contains(cause), "{error}");
        error
    }
}

pub(crate) fn read_head(stream: &mut TcpStream) -> String {
    let (mut head, mut byte) = (String::new(), [0]);
    while !head.ends_with("\r\n\r\n") {
        stream.read_exact(&mut byte).unwrap();
        head.push(byte[0].into());
    }
    head
}
