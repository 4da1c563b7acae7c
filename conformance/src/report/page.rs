//! A failure as one web page, with no script and nothing to fetch.

use super::focus::Focus;
use super::html::{Html, html};
use super::{Failure, calls, dag, evidence, number, outcome, timeline};
use crate::protocol::show;

const MAX_STEPS: usize = 200;
const MAX_LOG_LINES: usize = 500;

/// The page for `failure`.
pub(super) fn page(failure: &Failure) -> String {
    let focus = Focus::new(failure);
    let kind = failure.kind().replace('_', " ");
    let page = html!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{0} at {1}: {2}</title>
<style>{3}</style>
<main>
<header><p class="subject"><b class="tag">violation</b> <b>{0}</b>, held to <b>{1}</b></p>
<h1>{2}</h1><p class="summary">{4}</p>{5}</header>
{6}
</main>
</html>
"#,
        show::text(&failure.subject),
        failure.terms.held,
        kind,
        Html(include_str!("style.css").into()),
        failure.summary(),
        facts(failure),
        [calls::section, evidence::section, timeline::section, dag::section, steps, log]
            .map(|section| section(&focus))
            .into_iter()
            .collect::<Html>(),
    );
    page.0
}

fn facts(failure: &Failure) -> Html {
    let mut facts = Html::default();
    if let Some(broken) = failure.proposition() {
        facts += html!("<dt>breaks<dd><code>{}</code>: {}", broken, broken.statement());
    }
    facts +=
        failure.wreckage().iter().map(|(name, words)| html!("<dt>{}<dd>{}", name, words)).collect();
    if let Some(command) = &failure.replay {
        facts += html!(r#"<dt>replay<dd><code class="command">{}</code>"#, command);
    }
    facts += html!("<dt>seed<dd>{}", failure.scenario.seed);
    if let Some(without) = &failure.without {
        facts += html!("<dt>next<dd><code>--without {}</code> looks past it", without);
    }
    facts += failure.notes.iter().map(|note| html!("<dt>note<dd>{}", note)).collect();
    html!("<dl>{}</dl>", facts)
}

fn steps(focus: &Focus) -> Html {
    let events = &focus.failure.events;
    if events.is_empty() {
        return Html::default();
    }
    let (mut rows, mut next) = (Html::default(), 0);
    for place in focus.steps(MAX_STEPS, |_| true) {
        if place > next {
            rows += html!(r#"<tr class="gap"><td>⋮<td colspan="2">{} not listed"#, place - next);
        }
        next = place + 1;
        let event = &events[place];
        let class = match &*event.step {
            _ if focus.has_failed(place) => "clashes",
            step if focus.is_on_key(step) => "on-key",
            _ => "",
        };
        rows += html!(
            r#"<tr id="step-{}" class="{}"><td>{}<td><code>{}</code><td><code>{}</code>"#,
            place,
            class,
            number(event),
            event.step,
            outcome(event),
        );
    }
    html!(
        r#"<section><h2>Steps</h2><table class="steps"><tr><th><th>step<th>reply{}</table></section>"#,
        rows
    )
}

fn log(focus: &Focus) -> Html {
    let lines = Vec::from_iter(focus.failure.log.trim_end().lines());
    let body = match lines.len().saturating_sub(MAX_LOG_LINES) {
        _ if lines.is_empty() => html!(r#"<p class="aside">It logged nothing in this run.</p>"#),
        0 => html!("<pre>{}</pre>", lines.join("\n")),
        cut => html!("<pre>⋮\n{}</pre>", lines[cut..].join("\n")),
    };
    html!("<section><h2>The subject's log</h2>{}</section>", body)
}
