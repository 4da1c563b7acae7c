//! Every command but `serve`. Each is a struct of its arguments, whose comments are its help.

pub(crate) mod damage;
pub(crate) mod export;
mod formats;
pub(crate) mod import;
pub(crate) mod keys;
pub(crate) mod scan;
pub(crate) mod stats;
pub(crate) mod upkeep;

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A progress bar on standard error, if that is a terminal. Dropping it clears it.
fn progress(template: &str, length: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("our templates are valid");
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}
