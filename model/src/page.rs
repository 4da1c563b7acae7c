//! The page around each picture in the explorer, which tells the reader what it shows.

use cobbledb_chart::escape;
use cobbledb_spec::Proposition;
use stateright::Path;

use crate::Model;
use crate::protocol::{Checked, Protocol};
use crate::report::Counterexample;

/// The words around a model's pictures. The explorer inserts them into its own page as HTML.
pub(crate) struct Page {
    model: &'static Model,
    /// The counterexample through which the reader is offered a tour.
    guide: Option<Counterexample>,
}

impl Page {
    pub(crate) fn new<P: Protocol>(model: &'static Model, protocol: P) -> Self {
        let guide =
            model.breaks.and_then(|broken| Counterexample::shortest(protocol, broken.name()));
        Self { model, guide }
    }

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
            style = include_str!("page.css"),
            name = self.model.name(),
            story = escape(P::STORY),
            summary = escape(self.model.summary()),
            picture = checked.protocol.draw(state).finish(),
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
