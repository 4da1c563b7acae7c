//! A failure as text for a terminal.

use std::fmt;

use cobbledb_spec::machine::Violation;

use super::{Failure, number};
use crate::protocol::{Reply, show};
use crate::run::Sent;

/// How many steps are listed from each end of a long run.
const ENDS: usize = 20;
const LOG_LINES: usize = 12;
const MAX_STEP_WIDTH: usize = 56;

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let title = self.proposition().map_or(self.kind(), |proposition| proposition.name());
        writeln!(f, "violation: {} at {}: {title}\n", show::text(&self.subject), self.terms.held)?;
        self.write_steps(f)?;
        writeln!(f, "{}", self.summary())?;

        let mut field = |name: &str, text: &dyn fmt::Display| write!(f, "\n  {name:7} {text}");
        if let Some(Violation::WrongRead(wrong)) = self.cause.violation() {
            field("read", &show::value(wrong.read.as_ref()))?;
            field("due", &show::value(wrong.due.as_ref()))?;
        }
        self.wreckage().iter().try_for_each(|(name, words)| field(name, words))?;
        if let Some(broken) = self.proposition() {
            field("breaks", &format_args!("{broken}: {}", broken.statement()))?;
        }
        let index = self.events.iter().rev().find_map(|event| event.index);
        if let Some(place) = index.and_then(|index| self.scenario.place(index)) {
            field("at", &place)?;
        }
        field("seed", &self.scenario.seed)?;
        self.notes.iter().try_for_each(|note| field("note", note))?;
        let log: Vec<&str> = self.log.lines().filter(|line| is_worth_showing(line)).collect();
        for line in &log[log.len().saturating_sub(LOG_LINES)..] {
            field("log", &show::text(line))?;
        }
        if let Some(without) = &self.without {
            field("next", &format_args!("--without {without} looks past it"))?;
        }
        self.report.iter().try_for_each(|page| field("report", &page.display()))?;
        self.replay.iter().try_for_each(|command| field("replay", command))
    }
}

impl Failure {
    fn write_steps(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = self.events.len();
        let shown = self.events.iter().enumerate().filter(|(n, _)| *n < ENDS || n + ENDS >= count);
        let rows: Vec<_> = shown.map(|(n, event)| (n, event, event.step.to_string())).collect();
        let widest = rows.iter().map(|(.., step)| step.chars().count()).max();
        let width = widest.unwrap_or_default().min(MAX_STEP_WIDTH);
        for (n, event, step) in rows {
            if n > ENDS && n + ENDS == count {
                writeln!(f, "        … {} more steps", n - ENDS)?;
            }
            let mark = if n + 1 == count && self.step().is_some() { '✗' } else { ' ' };
            let row = format!("{mark} {:>4}  {step:width$}  {}", number(event), outcome(event));
            writeln!(f, "{}", row.trim_end())?;
        }
        if count > 0 { writeln!(f) } else { Ok(()) }
    }
}

/// A backtrace would crowd out the message above it. The report has the log in full.
fn is_worth_showing(line: &str) -> bool {
    let words = line.trim_start();
    let is_frame = words.starts_with("at ")
        || words.split_once(": ").is_some_and(|(number, _)| number.parse::<u32>().is_ok());
    !(words.is_empty() || (is_frame && words.len() < line.len()))
}

fn outcome(event: &Sent<'_>) -> String {
    match (&*event.step, &event.reply) {
        (step, Some(Reply::Done)) if step.crashes() => "→ committed".to_owned(),
        (step, Some(reply)) if step.commits() => format!("→ {reply}"),
        (_, Some(Reply::Done) | None) => String::new(),
        (_, Some(reply)) => format!("→ {reply}"),
    }
}
