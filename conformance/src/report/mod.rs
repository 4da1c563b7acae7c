//! A failure, and its telling: as text for a terminal, and as a web page.

mod calls;
mod dag;
mod evidence;
mod failure;
mod focus;
mod hints;
mod html;
mod page;
mod text;
mod timeline;

pub use self::failure::Failure;
use crate::protocol::Reply;
use crate::run::Sent;

/// The steps that read back a crashed commit, or close a cursor, are not the scenario's, and have no number.
fn number(event: &Sent<'_>) -> String {
    event.index.map_or("+".to_owned(), |index| (index + 1).to_string())
}

fn outcome(event: &Sent<'_>) -> String {
    match (&*event.step, &event.reply) {
        (_, None) => "no reply".to_owned(),
        (step, Some(Reply::Done)) if step.commits() => "committed".to_owned(),
        (_, Some(Reply::Done)) => String::new(),
        (_, Some(reply)) => reply.to_string(),
    }
}
