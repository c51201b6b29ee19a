//! Each sensor's readings over time, with the fitted curve and its bands.

use plotters::prelude::*;

use super::axis::Axis;
use super::charts::{FONT, padded, stroke, svg};
use crate::analysis::diagnostics::Z_95;
use crate::io::number::significant;
use crate::mesh::describe;
use crate::problem::observations::series::{self, Series};
use crate::result::Outcome;

pub const MOST_CURVES: usize = 120;
/// Of more readings than this, those that are nearer than this share of the time axis are drawn as one.
const MANY_READINGS: usize = 200;
const RESOLUTION: f64 = 0.005;

struct Point {
    time: f64,
    observed: f64,
    predicted: f64,
    /// The half-widths of the 95 % intervals of the curve and of a reading.
    spreads: [f64; 2],
    is_fitted: bool,
}

fn draw(title: &str, quantity: &str, points: &[Point]) -> String {
    svg((330, 250), |area| {
        let ends =
            |point: &Point, band: usize| [-1.0, 1.0].map(|sign| point.predicted + sign * point.spreads[band]);
        let span = padded(points.iter().flat_map(|point| ends(point, 1).into_iter().chain([point.observed])));
        let digits = (span.end.abs().max(span.start.abs()) / (span.end - span.start)).log10().ceil().max(0.0)
            as usize
            + 2;
        let mut chart = ChartBuilder::on(area)
            .caption(title.replace(char::is_control, " "), (FONT, 16))
            .margin(8)
            .x_label_area_size(36)
            .y_label_area_size(58)
            .build_cartesian_2d(Axis::logarithmic(points[0].time, points[points.len() - 1].time), span)?;
        let time_label = |time: &f64| significant(*time, 2);
        let value_label = |value: &f64| significant(*value, digits);
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .x_labels(6)
            .y_labels(5)
            .label_style((FONT, 14));
        mesh.x_desc("time")
            .y_desc(quantity)
            .x_label_formatter(&time_label)
            .y_label_formatter(&value_label)
            .draw()?;
        for (band, opacity) in [(1, 0.15), (0, 0.35)] {
            let edge = |side: usize| points.iter().map(move |point| (point.time, ends(point, band)[side]));
            chart.draw_series([Polygon::new(
                edge(0).chain(edge(1).rev()).collect::<Vec<_>>(),
                stroke(0).color.mix(opacity),
            )])?;
        }
        chart.draw_series(LineSeries::new(
            points.iter().map(|point| (point.time, point.predicted)),
            stroke(0).color,
        ))?;
        let mark = |point: &Point| {
            let colour = if point.is_fitted { BLACK.to_rgba() } else { stroke(1).color };
            Circle::new((point.time, point.observed), 2, colour.filled())
        };
        chart.draw_series(points.iter().map(mark)).map(drop)
    })
}

/// A picture for each series that has readings after the time zero.
pub fn all(outcome: &Outcome) -> Vec<String> {
    let Outcome { problem, fit, .. } = outcome;
    let table = &problem.observations;
    let statistics = &fit.statistics;
    let noise = problem.noise_variances(fit);
    let picture = |Series(readings): &Series| {
        let point = |reading: &series::Reading| {
            let row = reading.row;
            let variance = statistics.predictive_variances.get(row).copied().unwrap_or(0.0);
            Some(Point {
                time: table.site_of(row).time.filter(|&time| time > 0.0 && !problem.data.is_outlier(row))?,
                observed: reading.value,
                predicted: statistics.predictions[row],
                spreads: [variance, variance + noise[row]].map(|variance| Z_95 * variance.sqrt()),
                is_fitted: problem.rows.fitted[row],
            })
        };
        let mut points: Vec<Point> = readings.iter().filter_map(point).collect();
        let least = RESOLUTION * (points.last()?.time / points[0].time).ln();
        if points.len() > MANY_READINGS {
            points.dedup_by(|later, earlier| (later.time / earlier.time).ln() < least);
        }
        let row = readings[0].row;
        let site = table.site_of(row);
        let name = [&site.boundary, &site.well].into_iter().find(|name| !name.is_empty());
        let place = name.cloned().unwrap_or_else(|| describe(site.position, problem.space.dim()));
        let title =
            if site.experiment.is_empty() { place } else { format!("{place} in {}", site.experiment) };
        Some(draw(&title, &problem.group_name(problem.data.group_of[row]), &points))
    };
    series::find(&problem.config, table).iter().filter_map(picture).take(MOST_CURVES).collect()
}
