//! What the longer commands share: turns, medians, tables and the progress bar.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub(crate) fn progress(runs: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}, {eta} left  {wide_msg}");
    ProgressBar::new(runs as u64)
        .with_style(style.expect("the template is valid"))
        .with_finish(ProgressFinish::AndClear)
}

/// Measures each contender once a round, and gives each one's results. A machine's speed drifts, so
/// only figures of one round may be divided, and each round begins with another contender.
pub(crate) fn in_turns<C, T>(
    contenders: &[C],
    rounds: u8,
    mut measure: impl FnMut(&C) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..usize::from(rounds) {
        for turn in 0..contenders.len() {
            let index = (round + turn) % contenders.len();
            results[index].push(measure(&contenders[index])?);
        }
    }
    Ok(results)
}

/// The median of some figures, and their range.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Spread {
    pub(crate) median: f64,
    least: f64,
    most: f64,
}

impl Spread {
    /// There must be at least one figure.
    pub(crate) fn of(figures: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted = Vec::from_iter(figures);
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Self { median, least: sorted[0], most: sorted[last] }
    }

    /// Of the ratios within each round.
    pub(crate) fn of_ratios<T>(ours: &[T], theirs: &[T], figure: impl Fn(&T) -> f64) -> Self {
        Self::of(ours.iter().zip(theirs).map(|(ours, theirs)| figure(ours) / figure(theirs)))
    }

    pub(crate) fn show_ratio(self) -> String {
        let Self { median, least, most } = self;
        if least == most {
            format!("{median:.2}×")
        } else {
            format!("{median:.2}× ({least:.2} to {most:.2})")
        }
    }
}

/// A figure with three digits that matter, or whole with commas if it has more.
pub(crate) fn show(figure: f64) -> String {
    match figure {
        _ if !figure.is_finite() => "unknown".to_owned(),
        ..10.0 => format!("{figure:.2}"),
        ..100.0 => format!("{figure:.1}"),
        _ => indicatif::HumanCount(figure.round() as u64).to_string(),
    }
}

/// A Markdown table, whose first row is its head. It is padded, to be read in a terminal too.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<usize> = (0..rows[0].len()).filter_map(width).collect();
    let line = |cells: &Vec<String>| {
        let cells = cells.iter().zip(&widths).map(|(cell, width)| format!("| {cell:width$} "));
        cells.collect::<String>() + "|\n"
    };
    let rule = widths.iter().map(|width| "-".repeat(*width)).collect();
    [&rows[0], &rule].into_iter().chain(&rows[1..]).map(line).collect()
}

/// A row of a [`table`], from anything that can be displayed.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { vec![$($cell.to_string()),*] };
}
pub(crate) use row;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_the_median_over_rounds_and_not_the_ratio_of_medians() {
        let ratio = Spread::of_ratios(&[10.0, 30.0, 40.0], &[5.0, 30.0, 10.0], |figure| *figure);
        assert_eq!(ratio, Spread { median: 2.0, least: 1.0, most: 4.0 });
        assert_eq!(Spread::of([4.0, 1.0, 2.0, 9.0]).median, 3.0);
    }

    #[test]
    fn each_round_begins_with_another_contender() {
        let mut order = String::new();
        let results = in_turns(&['a', 'b', 'c'], 2, |name| {
            order.push(*name);
            Ok(order.len())
        });
        assert_eq!(order, "abcbca");
        assert_eq!(results.unwrap(), [[1, 6], [2, 4], [3, 5]]);
    }
}
