//! `report.html`: one page that needs no network and no other file.

use super::{charts, slices};
use crate::analysis::verdict;
use crate::io::vtu::escape;
use crate::result::Outcome;

fn figure(name: &str, svg: &str) -> String {
    format!(r#"<figure data-name="{name}">{svg}</figure>"#)
}

fn scatter_plots(outcome: &Outcome) -> String {
    let data = &outcome.problem.data;
    let predictions = &outcome.fit.statistics.predictions;
    let plot = |(index, group): (usize, &crate::model::Group)| {
        let rows = (0..predictions.len()).filter(|&row| data.group_of[row] == index);
        let points: Vec<_> = rows.map(|row| (data.values[row], predictions[row], data.fitted[row])).collect();
        figure(&group.name, &charts::scatter(&group.name.replace('_', " "), &points))
    };
    data.groups.iter().enumerate().map(plot).collect()
}

pub fn render(outcome: &Outcome) -> String {
    let summary = &outcome.summary;
    let finding = |finding: &verdict::Finding| {
        let (class, mark) = if finding.good { ("good", "✓") } else { ("warn", "!") };
        format!(
            r#"<li class="{class}"><span class="mark">{mark}</span><b>{}</b><span>{}</span></li>"#,
            finding.question,
            escape(&finding.answer)
        )
    };
    let subtitle = format!(
        "{} unknowns from {} measurements, by the method “{}”",
        summary.dimension, summary.measurements, summary.method
    );
    // One pass of format! fills every slot, so that nothing in a user's text can be taken for another.
    format!(
        include_str!("page.html"),
        name = escape(&summary.name),
        subtitle = escape(&subtitle),
        verdict = verdict::findings(summary).iter().map(finding).collect::<String>(),
        convergence =
            figure("convergence", &charts::convergence(&[(String::new(), outcome.history.clone())])),
        scatter = scatter_plots(outcome),
        summary = escape(&summary.to_json()),
        config = escape(&outcome.problem.config.resolved_text().chars().take(200_000).collect::<String>()),
        data = slices::data(outcome),
        style = include_str!("page.css"),
        script = include_str!("page.js"),
    )
}
