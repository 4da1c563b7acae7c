//! A program's file calls beside its steps: a lane for each file, and a mark for each call.

use cobbledb_chart::{Chart, Dot, Lane, Line, Mark, Place, Span, Tone, Widths};

use super::focus::Focus;
use super::html::{Html, figure};
use crate::disk::Op;
use crate::run::{MadeCall, Moment};

const MAX_COLUMNS: usize = 28;
/// How many of those may come after the crash.
const LATER_COLUMNS: usize = 2;
const MAX_NAME: usize = 28;
const LETTER: usize = 7;

/// Calls of one kind that follow each other on one file.
struct Column<'a> {
    calls: &'a [MadeCall],
    /// Whether the crash came first.
    is_unmade: bool,
}

pub(super) fn section(focus: &Focus) -> Html {
    let Some(scene) = &focus.failure.scene else { return Html::default() };
    let (made, unmade) =
        scene.calls.split_at(scene.crash.unwrap_or(usize::MAX).min(scene.calls.len()));
    let [mut columns, later] = [columns(made, false), columns(unmade, true)];
    let all = columns.len() + later.len();
    // A failed call matters more than the end of the run.
    let room = MAX_COLUMNS - LATER_COLUMNS;
    let failed = columns.iter().position(|column| column.first().fault.is_some());
    let start = failed.map_or(usize::MAX, |failed| failed.saturating_sub(room / 3));
    columns.drain(..start.min(columns.len().saturating_sub(room)));
    if columns.len() > room {
        columns.drain(room / 2..columns.len() - room / 2);
    }
    let crash = scene.crash.map(|_| columns.len());
    columns.extend(later.into_iter().take(LATER_COLUMNS));
    if columns.is_empty() {
        return Html::default();
    }

    let mut files = Vec::new();
    for file in columns.iter().map(|column| column.first().call.file()) {
        files.extend(Some(file).filter(|file| !files.contains(file)));
    }
    let longest = files.iter().map(|file| file.chars().count()).fold(4, usize::max).min(MAX_NAME);
    let widths = Widths {
        names: LETTER * longest + 16,
        column: (760 / columns.len()).clamp(36, 72),
        notes: 90,
    };
    let numbers = columns.iter().map(|column| (column.first().call.number + 1).to_string());
    let mut chart = Chart::new("call", numbers.collect(), widths);
    chart.lanes.push(steps(focus, &columns));
    chart.lanes.extend(files.iter().map(|file| lane(file, &columns)));
    let starts = (1..columns.len())
        .filter(|&at| columns[at].first().moment != columns[at - 1].first().moment);
    chart.lines.extend(starts.map(|at| Line {
        place: Place::Before(at),
        tone: Tone::Gone,
        label: None,
    }));
    let crash = crash.map(|at| Line {
        place: Place::Before(at),
        tone: Tone::Wrong,
        label: Some("crash".into()),
    });
    chart.lines.extend(crash);

    let legend = format!(
        "The calls that changed the files, on the disk {}. A hollow dot is a write, a blue one changes a \
         name, a green one is a sync, and a red one failed. Grey ones came too late.",
        scene.disk,
    );
    figure("File calls", &legend, &chart, "runs of calls", [columns.len(), all])
}

impl Column<'_> {
    fn first(&self) -> &MadeCall {
        &self.calls[0]
    }
}

fn columns(calls: &[MadeCall], is_unmade: bool) -> Vec<Column<'_>> {
    let is_shown = |made: &MadeCall| made.call.changes_the_disk() || made.fault.is_some();
    let is_alike = |a: &MadeCall, b: &MadeCall| {
        (a.call.op, a.moment, a.fault, a.call.file())
            == (Op::Write, b.moment, b.fault, b.call.file())
            && (b.call.op, b.call.name) == (Op::Write, a.call.name)
    };
    let runs = calls.chunk_by(is_alike).filter(|calls| is_shown(&calls[0]));
    runs.map(|calls| Column { calls, is_unmade }).collect()
}

/// Names each step above its first call.
fn steps(focus: &Focus, columns: &[Column<'_>]) -> Lane {
    let mut marks = Vec::<Mark>::new();
    for (column, run) in columns.iter().enumerate() {
        let moment = run.first().moment;
        if column > 0 && columns[column - 1].first().moment == moment {
            continue;
        }
        let mut events = focus.failure.events.iter().enumerate();
        let event = events.find(|(_, event)| event.index.map(Moment::Step) == Some(moment));
        let link = event
            .map(|(place, event)| (format!("#step-{place}"), format!("{moment}: {}", event.step)));
        let label = match moment {
            Moment::Step(index) => (index + 1).to_string(),
            Moment::Opening | Moment::Recovering => "open".into(),
            Moment::Closing => "close".into(),
            Moment::Probing | Moment::Resuming => "+".into(),
        };
        marks.push(Mark { column, tone: Tone::Gone, dot: None, label, link });
    }
    Lane { name: "step".into(), note: String::new(), tone: Tone::Gone, span: None, marks }
}

fn lane(file: &str, columns: &[Column<'_>]) -> Lane {
    let own = Vec::from_iter(
        columns.iter().enumerate().filter(|(_, run)| run.first().call.file() == file),
    );
    let marks = Vec::from_iter(own.iter().map(|&(column, run)| mark(column, run)));
    let made = own.iter().map(|&(_, run)| run).filter(|run| !run.is_unmade).map(Column::first);
    let mut writes = made.filter(|made| matches!(made.call.op, Op::Write | Op::Sync | Op::SyncDir));
    let (note, tone) = match writes.next_back() {
        Some(MadeCall { fault: Some(_), .. }) => ("failed", Tone::Wrong),
        Some(last) if last.call.op == Op::Write => ("not synced", Tone::Pending),
        Some(_) => ("synced", Tone::Settled),
        None => ("", Tone::Gone),
    };
    let span = own.first().zip(own.last()).map(|(a, b)| Span::Bar(Place::At(a.0), Place::At(b.0)));
    let skipped = file.chars().count().saturating_sub(MAX_NAME);
    let name = if skipped > 0 {
        ['…'].into_iter().chain(file.chars().skip(skipped + 1)).collect()
    } else {
        file.into()
    };
    Lane { name, note: note.into(), tone, span: span.filter(|_| own.len() > 1), marks }
}

fn mark(column: usize, run: &Column<'_>) -> Mark {
    let MadeCall { call, moment, fault } = run.first();
    let (tone, dot, word) = match call.op {
        Op::Sync | Op::SyncDir => (Tone::Settled, Dot::Solid, "sync"),
        Op::Write if matches!(call.name, Some("ftruncate" | "truncate" | "fallocate")) => {
            (Tone::Open, Dot::Hollow, "size")
        }
        Op::Write => (Tone::Open, Dot::Hollow, "write"),
        Op::Create | Op::CreateDir => (Tone::Open, Dot::Solid, "new"),
        Op::Rename => (Tone::Open, Dot::Solid, "move"),
        Op::Remove => (Tone::Open, Dot::Solid, "drop"),
        _ => (Tone::Open, Dot::Hollow, "read"),
    };
    let tone = match fault {
        _ if run.is_unmade => Tone::Gone,
        Some(_) => Tone::Wrong,
        None => tone,
    };
    let count = run.calls.iter().filter(|made| !made.call.is_midway).count();
    let label = if count > 1 { format!("×{count}") } else { word.into() };
    let title = format!(
        "{call}, in {moment}{}",
        fault.map(|fault| format!(": {fault}")).unwrap_or_default()
    );
    Mark { column, tone, dot: Some(dot), label, link: Some(("#".into(), title)) }
}
