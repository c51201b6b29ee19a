//! Convergence curves and scatter plots, as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;

use super::significant;
use crate::inference::Record;
use crate::linalg;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;

const FONT: &str = "sans-serif";
const MAX_POINTS: usize = 2_000;

/// Draws into a string. That cannot fail, as there is no file and no font to load.
fn svg(size: (u32, u32), draw: impl FnOnce(&Area) -> Drawn) -> String {
    let mut text = String::new();
    {
        let area = SVGBackend::with_string(&mut text, size).into_drawing_area();
        _ = area.fill(&WHITE).and_then(|()| draw(&area)).and_then(|()| area.present());
    }
    text
}

/// Ten colours, and then the same ones lighter.
fn stroke(index: usize) -> ShapeStyle {
    let (r, g, b) = colorous::CATEGORY10[index % 10].as_tuple();
    RGBColor(r, g, b).mix(if index % 20 < 10 { 1.0 } else { 0.4 }).stroke_width(if index % 20 < 10 {
        2
    } else {
        4
    })
}

/// A range with a margin, which is never empty.
fn padded(values: impl IntoIterator<Item = f64>) -> std::ops::Range<f64> {
    let (low, high) = Some(linalg::range(values)).filter(|(low, high)| low <= high).unwrap_or((0.0, 1.0));
    let margin = (0.05 * (high - low)).max(1e-6 * high.abs()).max(1e-300);
    low - margin..high + margin
}

/// One diagnostic of every run, on a logarithmic axis if it spans over a factor of thirty.
fn panel(area: &Area, title: &str, runs: &[(String, Vec<Record>)], value: fn(&Record) -> f64) -> Drawn {
    let curve = |history: &[Record]| -> Vec<(f64, f64)> {
        let points = history.iter().step_by(history.len().div_ceil(250).max(1)).chain(history.last());
        points.map(|record| (record.iteration, value(record))).filter(|point| point.1.is_normal()).collect()
    };
    let curves: Vec<_> = runs.iter().map(|run| curve(&run.1)).collect();
    let (least, most) = linalg::range(curves.iter().flatten().map(|point| point.1));
    let logarithmic = most > 30.0 * least;
    let height = |value: f64| if logarithmic { value.log10() } else { value };
    let heights = padded([0.98 * least, 1.02 * most].map(height).into_iter().filter(|end| end.is_finite()));
    let title =
        if curves.iter().all(Vec::is_empty) { format!("{title}: no truth given") } else { title.to_owned() };
    let iterations = 0.0..curves.iter().flatten().fold(2.0, |most: f64, point| most.max(point.0));
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 19))
        .margin(14)
        .x_label_area_size(40)
        .y_label_area_size(62)
        .build_cartesian_2d(iterations, heights)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .bold_line_style(BLACK.mix(0.1))
        .x_labels(6)
        .y_labels(7)
        .label_style((FONT, 15))
        .x_desc("iteration")
        .x_label_formatter(&|x| significant(*x, 6))
        .y_label_formatter(&|y| significant(if logarithmic { 10f64.powf(*y) } else { *y }, 3))
        .draw()?;
    for (index, curve) in curves.into_iter().enumerate() {
        chart.draw_series(LineSeries::new(curve.into_iter().map(|(x, y)| (x, height(y))), stroke(index)))?;
    }
    Ok(())
}

/// The paper's four panels, for some named runs.
pub fn convergence(runs: &[(String, Vec<Record>)]) -> String {
    const COLUMNS: usize = 3;
    let legend_rows = if runs.len() > 1 { runs.len().div_ceil(COLUMNS) } else { 0 };
    svg((1000, 660 + 22 * legend_rows as u32), |area| {
        let (panels, legend) = area.split_vertically(650);
        let panels = panels.split_evenly((2, 2));
        panel(&panels[0], "error of the mean, ε_pm (%)", runs, |record| 100.0 * record.mean_error)?;
        panel(&panels[1], "predictive residual, ε_pred (%)", runs, |record| {
            100.0 * record.predictive_residual
        })?;
        panel(&panels[2], "noise precision, τ", runs, |record| record.noise_precision)?;
        panel(&panels[3], "prior precision, δ", runs, |record| record.prior_precision)?;
        for (index, (name, _)) in runs.iter().enumerate().take(legend_rows * COLUMNS) {
            let (x, y) = (60 + 310 * (index / legend_rows) as i32, 12 + 22 * (index % legend_rows) as i32);
            legend.draw(&PathElement::new([(x, y), (x + 30, y)], stroke(index)))?;
            legend.draw(&Text::new(name.replace(char::is_control, " "), (x + 38, y - 7), (FONT, 16)))?;
        }
        Ok(())
    })
}

/// Predicted against observed values. Those that were held out of the fit are orange.
pub fn scatter(title: &str, points: &[(f64, f64, bool)]) -> String {
    svg((480, 460), |area| {
        let span = padded(points.iter().flat_map(|point| [point.0, point.1]));
        let digits = (span.end.abs().max(span.start.abs()) / (span.end - span.start)).log10().ceil().max(0.0)
            as usize
            + 3;
        let mut chart = ChartBuilder::on(area)
            .caption(title, (FONT, 19))
            .margin(14)
            .x_label_area_size(44)
            .y_label_area_size(76)
            .build_cartesian_2d(span.clone(), span.clone())?;
        let label = |value: &f64| significant(*value, digits);
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .x_labels(5)
            .y_labels(5)
            .label_style((FONT, 15));
        mesh.x_desc("observed")
            .y_desc("predicted")
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .draw()?;
        let shown = points.iter().step_by(points.len().div_ceil(MAX_POINTS).max(1));
        chart.draw_series(shown.map(|&(x, y, fitted)| {
            Circle::new((x, y), 2, stroke(usize::from(!fitted)).color.mix(0.6).filled())
        }))?;
        chart
            .draw_series(LineSeries::new([(span.start, span.start), (span.end, span.end)], BLACK.mix(0.6)))
            .map(drop)
    })
}
