//! Stateright's explorer, with a page around each picture that tells the reader what it shows.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cobbledb_spec::Proposition;
use stateright::{Model as _, Path};

use crate::Model;
use crate::chart::escape;
use crate::protocol::{Checked, Protocol};
use crate::report::Counterexample;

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
        let only = model.breaks.map(Proposition::name);
        let guide = only.and_then(|property| Counterexample::shortest(protocol, property));
        let checked = Checked { protocol, only, page: Some(Arc::new(Page { model, guide })) };

        // Stateright panics if it cannot bind, and never says which port it got.
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?.local_addr()?;
        let server = thread::spawn(move || drop(checked.checker().serve(address)));
        let explorer = Self { address, server };
        explorer.run_to_completion()?;
        Ok(explorer)
    }

    /// The address on which it listens, which is always on loopback.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Blocks for as long as the server runs. It only stops by failing, and this returns the error.
    pub fn wait(self) -> io::Error {
        // The panic that ended the thread has printed its cause.
        drop(self.server.join());
        stopped()
    }

    /// Presses "Run to completion" once the server is up. Until then no property has a verdict.
    fn run_to_completion(&self) -> io::Result<()> {
        while !self.server.is_finished() {
            match TcpStream::connect(self.address) {
                Ok(mut stream) => {
                    stream.write_all(b"POST /.runtocompletion HTTP/1.0\r\n\r\n")?;
                    return stream.read_to_end(&mut Vec::new()).map(drop);
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    thread::sleep(Duration::from_millis(10));
                }
                Err(error) => return Err(error),
            }
        }
        Err(stopped())
    }
}

fn stopped() -> io::Error {
    io::Error::other("the explorer's server stopped")
}

/// The words around a model's pictures. The explorer inserts them into its own page as HTML.
pub(crate) struct Page {
    model: &'static Model,
    /// The counterexample through which the reader is offered a tour.
    guide: Option<Counterexample>,
}

impl Page {
    pub(crate) fn render<P: Protocol>(
        &self,
        checked: &Checked<P>,
        path: &Path<P::State, P::Action>,
    ) -> String {
        let state = path.last_state();
        let actions = path.clone().into_actions();
        let step = match actions.last() {
            Some(action) => format!("<b>Step {}.</b> {}", actions.len(), escape(action)),
            None => "<b>The start.</b> Pick what happens under “Next Action Choices”.".to_owned(),
        };
        let end = if checked.protocol.actions(state).is_empty() {
            " Nothing more can happen."
        } else {
            ""
        };
        format!(
            "<style>{style}</style><article class='model'><h3>{name}</h3>\
             <p>{story}</p><p><i>{summary}</i></p><p class='step'>{step}{end}</p>\
             {picture}{verdict}{guide}</article>",
            style = include_str!("explorer.css"),
            name = self.model.name(),
            story = escape(P::STORY),
            summary = escape(self.model.summary()),
            picture = checked.protocol.draw(state),
            verdict = verdict(&checked.broken(state), checked.protocol.diagnose(state)),
            guide = self.guide(&path.encode(checked), actions.len()),
        )
    }

    /// A link to the next state of the counterexample, from the state at `route`.
    fn guide(&self, route: &str, steps_taken: usize) -> String {
        let Some(guide) = &self.guide else { return String::new() };
        let stops: Vec<&str> = guide.route.split('/').collect();
        let route_after = |steps: usize| stops[..=steps].join("/");
        let (target, words) = match guide.steps.get(steps_taken) {
            Some(next) if route == route_after(steps_taken) => {
                (route_after(steps_taken + 1), format!("Next step to the fault: {next}"))
            }
            _ => (route_after(0), "Start again, and follow the shortest way to the fault.".into()),
        };
        format!("<a class='guide' href='#/steps/{target}'>{}</a>", escape(words))
    }
}

fn verdict(broken: &[&str], diagnosis: Option<String>) -> String {
    if broken.is_empty() {
        return "<p class='verdict holds'>Every proposition holds in this state.</p>".to_owned();
    }
    let propositions = Proposition::ALL.iter().filter(|p| broken.contains(&p.name()));
    let lines =
        propositions.map(|p| format!("Broken: <code>{p}</code>. {}", escape(p.statement())));
    let lines: Vec<_> = diagnosis
        .map(|words| format!("<b>{}</b>", escape(words)))
        .into_iter()
        .chain(lines)
        .collect();
    format!("<p class='verdict broken'>{}</p>", lines.join("<br>"))
}
