//! Why the last step was wrong: the versions behind a value, or the links of a cycle.

use std::collections::BTreeSet;

use cobbledb_jsonl::Escaped;
use cobbledb_spec::machine::{Violation, WrongRead};
use cobbledb_spec::{Dependency, Effect, Key, KeyRange, Timestamp, Trace, Transaction, Value};

use super::focus::Focus;
use super::html::{Html, html};
use crate::protocol::{Reply, Step, show};

const MAX_ROWS: usize = 30;
const MAX_CHARACTERS: usize = 400;

pub(super) fn section(focus: &Focus) -> Html {
    let failure = focus.failure;
    let find = |id: u64| failure.trace.transactions.iter().find(|txn| txn.id == id);
    let Some(txn) = failure.step().and_then(Step::txn).and_then(find) else {
        return Html::default();
    };
    let reply = failure.events.last().and_then(|last| last.reply.as_ref());
    let (title, body) = match (failure.cause.violation(), reply) {
        (Some(Violation::WrongRead(wrong)), _) => {
            ("The failing read", wrong_read(focus, txn, wrong))
        }
        (Some(Violation::WriteConflict { key, .. }), _) => {
            ("The conflict", versions(focus, txn, key, None))
        }
        (Some(Violation::Cycle(ids)), _) => (
            "The cycle",
            cycle(&failure.trace, &Vec::from_iter(ids.iter().copied().filter_map(find))),
        ),
        (Some(Violation::Disorder(_)), Some(Reply::Entries(entries))) => {
            ("The failing scan", disorder(failure.step(), entries))
        }
        _ => return Html::default(),
    };
    html!("<section><h2>{}</h2>{}</section>", title, body)
}

fn in_full(bytes: &[u8]) -> String {
    Escaped::new(bytes).quoted().limit(MAX_CHARACTERS).to_string()
}

fn wrong_read(focus: &Focus, reader: &Transaction, wrong: &WrongRead) -> Html {
    let card = |class: &str, value: &Option<Value>| {
        let bytes = value.as_ref().and_then(Value::as_bytes);
        let shown = bytes.map_or_else(|| show::value(value.as_ref()), in_full);
        html!(r#"<div class="card {0}"><b>{0}</b><code>{1}</code></div>"#, class, shown)
    };
    let mut body = html!(
        r#"<div class="cards"><div class="card"><b>key</b><code>{}</code></div>{}{}</div>"#,
        in_full(&wrong.key),
        card("read", &wrong.read),
        card("due", &wrong.due),
    );
    if let (Some(Value::Bytes(read)), Some(Value::Bytes(due))) = (&wrong.read, &wrong.due)
        && let same @ 40.. = read.iter().zip(due).take_while(|(a, b)| a == b).count()
    {
        body += html!("<p>The two values agree in their first {} bytes.</p>", same);
    }
    body += versions(focus, reader, &wrong.key, Some(&wrong.read));
    body
}

/// A table of the updates of `key`, and what each is to the snapshot of `txn`.
fn versions(focus: &Focus, txn: &Transaction, key: &Key, read: Option<&Option<Value>>) -> Html {
    let trace = &focus.failure.trace;
    let mut updates: Vec<(&Transaction, Effect)> = trace
        .transactions
        .iter()
        .filter_map(|writer| Some((writer, writer.effect(key)?)))
        .collect();
    if updates.is_empty() {
        return html!("<p>No transaction has updated this key.</p>");
    }
    updates.sort_by_key(|(writer, _)| (writer.id == txn.id, writer.ct().unwrap_or(Timestamp::MAX)));

    let st = txn.snapshot_at(txn.ops.len());
    let counted = trace.contributors(key, st);
    let winner = counted.first().filter(|first| first.effect.is_assignment()).map(|first| first.ct);
    let counted = BTreeSet::from_iter(counted.iter().map(|version| version.ct));
    let is_masked = txn.effect(key).is_some_and(|own| own.is_assignment());

    let role = |writer: &Transaction| match writer.ct() {
        _ if writer.id == txn.id && read.is_some() => ("counts", "its own update, applied last"),
        _ if writer.id == txn.id => ("clashes", "committed last"),
        None => ("", "did not commit"),
        Some(ct) if ct >= st && read.is_none() => ("clashes", "committed after the snapshot"),
        Some(ct) if ct >= st => ("", "committed after the snapshot"),
        Some(_) if read.is_none() => ("", "in the snapshot"),
        Some(_) if is_masked => ("", "overwritten"),
        ct if ct == winner => ("counts", "the assignment that counts"),
        Some(ct) if counted.contains(&ct) => ("counts", "an increment that counts"),
        _ => ("", "overwritten"),
    };
    let was_read = |effect: &Effect| matches!(effect, Effect::Assign(value) if Some(value) == read);

    // Of too many, the newest of those that matter stay, and the assignment that counts always does.
    let mut kept = Vec::from_iter((0..updates.len()).rev());
    kept.sort_by_key(|&index| {
        let (writer, effect) = &updates[index];
        let is_base = winner.is_some() && writer.ct() == winner;
        (!is_base && writer.id != txn.id, role(writer).0.is_empty() && !was_read(effect))
    });
    kept.truncate(MAX_ROWS);
    kept.sort_unstable();

    let row = |(writer, effect): &(&Transaction, Effect)| {
        let (class, role) = role(writer);
        let did = match effect {
            Effect::Assign(None) => "delete".to_owned(),
            Effect::Assign(value) => format!("put {}", show::value(value.as_ref())),
            Effect::Incr(by) => format!("incr by {by}"),
        };
        let ct =
            writer.ct().map_or(focus.life(writer.id).fate.name().to_owned(), |ct| ct.to_string());
        let tag = if was_read(effect) {
            html!(r#" <b class="tag">this was read</b>"#)
        } else {
            html!("")
        };
        html!(
            r#"<tr class="{}"><td>T{}<td>{}<td>{}<td><code>{}</code><td>{}{}"#,
            class,
            writer.id,
            writer.st,
            ct,
            did,
            role,
            tag,
        )
    };
    html!(
        r#"<p class="aside">The updates of <code>{}</code>. T{}'s snapshot holds the commits with a
        <code>ct</code> below {}.</p><table><tr><th>transaction<th>st<th>ct<th>update<th>to T{}{}</table>{}"#,
        show::bytes(key),
        txn.id,
        st,
        txn.id,
        kept.iter().map(|&index| row(&updates[index])).collect::<Html>(),
        left_out(updates.len(), "updates"),
    )
}

fn left_out(total: usize, what: &str) -> Html {
    match total.saturating_sub(MAX_ROWS) {
        0 => Html::default(),
        more => html!(r#"<p class="aside">{} more {} are not listed.</p>"#, more, what),
    }
}

fn cycle(trace: &Trace, txns: &[&Transaction]) -> Html {
    let links = txns.iter().zip(txns.iter().cycle().skip(1)).take(MAX_ROWS);
    let items = links
        .map(|(a, b)| html!("<li><b>T{} must precede T{}</b>{}.", a.id, b.id, reason(trace, a, b)));
    html!("<ol>{}</ol>{}", items.collect::<Html>(), left_out(txns.len(), "links"))
}

/// Why `a` must precede `b`.
fn reason(trace: &Trace, a: &Transaction, b: &Transaction) -> Html {
    // The fast judge's cycle may pass over an assignment that lies between an update and its reader.
    let pair = Trace::new(vec![a.clone(), b.clone()], trace.rule);
    let Some((why, key)) = pair.dependency(a, b) else { return Html::default() };
    let (verb, rest) = match why {
        Dependency::Missed => ("read", format!("without seeing the update that T{} made", b.id)),
        Dependency::Fed => ("updated", format!("before T{} read it", b.id)),
        Dependency::Overwritten => ("updated", format!("before T{} did", b.id)),
    };
    html!(", because it {} <code>{}</code> {}", verb, show::bytes(key), rest)
}

/// The keys of a scan, up to the first that should not be where it is.
fn disorder(step: Option<&Step>, entries: &[(Key, Value)]) -> Html {
    let (range, reverse) = match step.map(Step::bare) {
        Some(Step::Scan { range, reverse, .. }) => (range.clone(), reverse),
        Some(Step::PrefixScan { prefix, reverse, .. }) => (KeyRange::prefix(prefix), reverse),
        _ => return Html::default(),
    };
    let fault = |index: usize| {
        let (key, before) =
            (&entries[index].0, index.checked_sub(1).map(|before| &entries[before].0));
        match before {
            _ if !range.contains(key) => Some("outside the range"),
            Some(before) if before == key => Some("given twice"),
            Some(before) if (before > key) != *reverse => Some("out of order"),
            _ => None,
        }
    };
    let end = (0..entries.len())
        .find(|&index| fault(index).is_some())
        .map_or(entries.len(), |bad| bad + 1);
    let rows = (end.saturating_sub(MAX_ROWS)..end).map(|index| {
        let (class, fault) = fault(index).map_or(("", ""), |fault| ("clashes", fault));
        let key = in_full(&entries[index].0);
        html!(r#"<tr class="{}"><td>{}<td><code>{}</code><td>{}"#, class, index + 1, key, fault)
    });
    html!("<table><tr><th>entry<th>key<th>{}</table>", rows.collect::<Html>())
}
