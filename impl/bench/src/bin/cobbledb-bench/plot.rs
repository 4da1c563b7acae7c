//! Latency against throughput, as SVG.

use anyhow::Result;
use cobbledb_bench::Measurement;
use plotters::{
    coord::{Shift, combinators::WithKeyPoints, types::RangedCoordi32},
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};
use serde::Serialize;

/// One engine and workload, by rising number of threads.
#[derive(Serialize)]
pub(crate) struct Curve {
    pub(crate) name: &'static str,
    pub(crate) points: Vec<Measurement>,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// Okabe and Ito's, which the colour-blind can tell apart.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
const INK: RGBColor = RGBColor(40, 40, 40);
const FAINT: RGBColor = RGBColor(110, 110, 110);
const GRID: RGBColor = RGBColor(230, 230, 230);
const WIDTH: u32 = 1000;

fn font(size: u32, colour: &RGBColor) -> TextStyle<'_> {
    ("sans-serif", size).into_font().color(colour).pos(Pos::new(HPos::Left, VPos::Center))
}

/// Two panels, for the mean and the 99th percentile, under one legend.
pub(crate) fn draw(title: &str, curves: &[Curve]) -> Result<String> {
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (WIDTH, 520)).into_drawing_area();
        page.fill(&WHITE)?;
        let (head, body) = page.split_vertically(100);
        head.draw_text(title, &font(23, &INK), (20, 24))?;
        let note =
            "Each point is a run. The first and last of a curve show their numbers of threads.";
        head.draw_text(note, &font(16, &FAINT), (20, 50))?;
        let mut left = 26;
        for (curve, colour) in curves.iter().zip(COLOURS) {
            head.draw(&Circle::new((left, 82), 5, colour.filled()))?;
            head.draw_text(curve.name, &font(17, &INK), (left + 12, 82))?;
            left += 44 + 15 * curve.name.len() as i32 / 2;
        }
        let (mean, tail) = body.split_horizontally(WIDTH / 2);
        panel(&mean, "mean latency of a transaction", curves, |run| run.latency_us.mean)?;
        panel(&tail, "99th percentile", curves, |run| run.latency_us.p99)?;
        page.present()?;
    }
    Ok(svg)
}

fn panel(
    area: &Area,
    title: &str,
    curves: &[Curve],
    latency: fn(&Measurement) -> f64,
) -> Result<()> {
    let place = |run: &Measurement| (position(run.ops_per_second), position(latency(run)));
    let places = || curves.iter().flat_map(|curve| &curve.points).map(place);
    let mut chart = ChartBuilder::on(area)
        .margin(10)
        .margin_right(25)
        .x_label_area_size(48)
        .y_label_area_size(75)
        .build_cartesian_2d(axis(places().map(|at| at.0)), axis(places().map(|at| at.1)))?;
    chart
        .configure_mesh()
        .x_desc("committed operations a second")
        .y_desc(title)
        .x_label_formatter(&|at| label(*at, ["", "k", "M"]))
        .y_label_formatter(&|at| label(*at, [" µs", " ms", " s"]))
        .label_style(font(15, &FAINT))
        .axis_desc_style(font(17, &INK))
        .axis_style(FAINT)
        .bold_line_style(GRID)
        .draw()?;
    for (curve, colour) in curves.iter().zip(&COLOURS) {
        chart
            .draw_series(LineSeries::new(curve.points.iter().map(place), colour.stroke_width(2)))?;
        chart.draw_series(
            curve.points.iter().map(|run| Circle::new(place(run), 3, colour.filled())),
        )?;
        let ends = [(curve.points.first(), 11), (curve.points.last(), -10)];
        chart.draw_series(ends.into_iter().filter_map(|(run, down)| {
            let style = font(14, colour).pos(Pos::new(HPos::Center, VPos::Center));
            Some(
                EmptyElement::at(place(run?))
                    + Text::new(run?.threads.to_string(), (0, down), style),
            )
        }))?;
    }
    Ok(())
}

/// Both axes are logarithmic, with this many steps to a power of ten.
const DECADE: f64 = 1_000_000.0;

fn position(figure: f64) -> i32 {
    (figure.max(0.1).log10() * DECADE).round() as i32
}

/// An axis around `positions`, with the finest round ticks of which there are few enough.
fn axis(positions: impl Iterator<Item = i32>) -> WithKeyPoints<RangedCoordi32> {
    let positions: Vec<_> = positions.collect();
    let least = positions.iter().copied().min().unwrap_or(0);
    let most = positions.iter().copied().max().unwrap_or(0);
    let margin = ((most - least) / 14).max(position(1.2));
    let range = least - margin..most + margin;
    let ticks = |multiples: &[f64]| -> Vec<i32> {
        let round = (-1..10).flat_map(|power| multiples.iter().map(move |m| m * 10f64.powi(power)));
        round.map(position).filter(|tick| range.contains(tick)).collect()
    };
    let finer: [&[f64]; 3] =
        [&[1.0, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0], &[1.0, 2.0, 5.0], &[1.0, 3.0]];
    let chosen = finer.into_iter().map(ticks).find(|ticks| ticks.len() <= 9);
    range.clone().with_key_points(chosen.unwrap_or_else(|| ticks(&[1.0])))
}

/// The figure at a tick, in the one of three `units` that suits it. Each is a thousand of the last.
fn label(position: i32, units: [&str; 3]) -> String {
    let power = f64::from(position) / DECADE;
    let unit = ((power / 3.0) as usize).min(2);
    let figure = 10f64.powf(power - 3.0 * unit as f64);
    format!("{}{}", (figure * 10.0).round() / 10.0, units[unit])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tick_is_labelled_with_the_round_figure_that_it_stands_for() {
        let labels =
            [0.5, 800.0, 1e3, 3e5, 6e5, 1.2e6].map(|at| label(position(at), ["", "k", "M"]));
        assert_eq!(labels, ["0.5", "800", "1k", "300k", "600k", "1.2M"]);
    }
}
