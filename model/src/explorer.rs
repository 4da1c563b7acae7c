//! Stateright's explorer, behind a relay that makes it start at the first state.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cobbledb_spec::Proposition;
use stateright::Model as _;

use crate::Model;
use crate::page::Page;
use crate::protocol::{Checked, Protocol};

/// Where stateright's script starts, with no state selected, and where ours does. They are of one
/// length, so the reply's headers stay true.
const START: [&str; 2] = ["hash || '#/steps'", "hash||'#/steps/0'"];
const MAX_REQUEST_BYTES: u64 = 64 << 10;

/// A running explorer. It serves until the process ends, even if this handle is dropped.
#[derive(Debug)]
pub struct Explorer {
    address: SocketAddr,
    server: JoinHandle<()>,
}

impl Explorer {
    pub(crate) fn start<P: Protocol>(
        model: &'static Model,
        protocol: P,
        port: u16,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        let address = listener.local_addr()?;
        let (only, page) = (model.breaks.map(Proposition::name), Page::new(model, protocol));
        let checked = Checked { protocol, only, page: Some(Arc::new(page)) };

        // Stateright panics if it cannot bind, and never says which port it got.
        let inner = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let server = thread::spawn(move || drop(checked.checker().serve(inner)));
        // Until "Run to completion" is pressed, no property has a verdict.
        while let Err(error) = ask(inner, "POST /.runtocompletion") {
            if server.is_finished() || error.kind() != io::ErrorKind::ConnectionRefused {
                return Err(error);
            }
            thread::sleep(Duration::from_millis(10));
        }
        thread::spawn(move || {
            for browser in listener.incoming().flatten() {
                thread::spawn(move || relay(&browser, inner));
            }
        });
        Ok(Self { address, server })
    }

    /// The address on which it listens, which is always on loopback.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Blocks for as long as the server runs. It only stops by failing, and this returns the error.
    pub fn wait(self) -> io::Error {
        // The panic that ended the thread has printed its cause.
        drop(self.server.join());
        io::Error::other("the explorer's server stopped")
    }
}

/// Passes on one request. None of the explorer's has a body, or a header that matters.
fn relay(mut browser: &TcpStream, server: SocketAddr) -> io::Result<()> {
    let lines = BufReader::new(browser.take(MAX_REQUEST_BYTES)).lines().map_while(Result::ok);
    let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
    let Some((request, _version)) = head.first().and_then(|line| line.rsplit_once(' ')) else {
        return Ok(());
    };
    browser.write_all(ask(server, request)?.replacen(START[0], START[1], 1).as_bytes())
}

/// The whole reply to a `request` such as `GET /`.
fn ask(server: SocketAddr, request: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect(server)?;
    stream.write_all(format!("{request} HTTP/1.0\r\n\r\n").as_bytes())?;
    io::read_to_string(stream)
}
