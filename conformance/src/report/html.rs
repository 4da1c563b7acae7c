//! Markup that a subject's keys, values and logs cannot break out of.

use std::fmt;
use std::ops::AddAssign;

use cobbledb_chart::Chart;

/// Markup, which only [`html!`] makes.
#[derive(Default)]
pub(super) struct Html(pub(super) String);

/// Like `format!`, but each argument that is not [`Html`] already is escaped. Going through `concat!`
/// turns off the capture of variables by name, which would not be.
macro_rules! html {
    ($markup:expr $(, $argument:expr)* $(,)?) => {{
        #[allow(unused_imports, reason = "some markup has no arguments")]
        use $crate::report::html::Text;
        $crate::report::html::Html(format!(concat!($markup) $(, ($argument).to_markup())*))
    }};
}
pub(super) use html;

impl Html {
    pub(super) fn to_markup(&self) -> &str {
        &self.0
    }
}

/// Whatever displays is text. [`Html`] does not.
pub(super) trait Text: fmt::Display {
    fn to_markup(&self) -> String {
        cobbledb_chart::escape(self)
    }
}

impl<T: fmt::Display + ?Sized> Text for T {}

impl AddAssign for Html {
    fn add_assign(&mut self, more: Self) {
        self.0 += &more.0;
    }
}

impl FromIterator<Self> for Html {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        Self(parts.into_iter().map(|part| part.0).collect())
    }
}

/// A section with a chart, which shows `shown` of `all` things.
pub(super) fn figure(
    title: &str,
    legend: &str,
    chart: &Chart,
    things: &str,
    [shown, all]: [usize; 2],
) -> Html {
    let choice = format!(" These are the {shown} {things} of {all} that bear most on the failure.");
    html!(
        r#"<section><h2>{}</h2><p class="aside">{}{}</p><div class="figure">{}</div></section>"#,
        title,
        legend,
        if shown < all { &choice } else { "" },
        Html(chart.to_string()),
    )
}
