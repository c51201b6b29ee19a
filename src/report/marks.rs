//! What the page draws on top of the fields: sensors with their residuals, wells and boundaries.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::analysis::diagnostics;
use crate::mesh::{Face, Mesh, Point};
use crate::problem::Problem;
use crate::result::Outcome;

const MAX_SENSORS: usize = 8_000;
/// The names that every mesh has. They are marked only if they have a condition.
const AUTOMATIC_NAMES: [&str; 7] = ["all", "xmin", "xmax", "ymin", "ymax", "zmin", "zmax"];

/// A point to a hundred-thousandth of the mesh's size or finer, which keeps the page small.
fn rounded(point: Point, size: f64) -> Point {
    let scale = 10f64.powi(6 - size.log10().floor() as i32);
    point.map(|x| (x * scale).round() / scale)
}

/// Each place with measurements: its position, its worst leave-one-out score if it was fitted, and an outlier's line.
pub fn sensors(outcome: &Outcome) -> Vec<Value> {
    let Problem { observations, data, space, .. } = &outcome.problem;
    let left_out = diagnostics::left_out(&outcome.problem, &outcome.fit);
    let site = |row: usize| &observations.sites[outcome.problem.measurement(row).site];
    let rank = |row: usize| (data.fitted[row], data.is_outlier(row), left_out.score(row).abs());
    let mut worst = BTreeMap::new();
    for row in
        (0..data.values.len()).filter(|&row| !site(row).is_on_boundary && !site(row).position[0].is_nan())
    {
        let known = worst.entry(site(row).position.map(f64::to_bits)).or_insert(row);
        if rank(row) > rank(*known) {
            *known = row;
        }
    }
    let stride = worst.len().div_ceil(MAX_SENSORS);
    let size = space.mesh.focus_size();
    let shown =
        worst.into_values().enumerate().filter(|&(index, row)| index % stride == 0 || data.is_outlier(row));
    let sensor = |(_, row): (usize, usize)| {
        let score = data.fitted[row].then(|| (10.0 * left_out.score(row).clamp(-99.0, 99.0)).round() / 10.0);
        json!([rounded(site(row).position, size), score, data.is_outlier(row).then(|| site(row).line)])
    };
    shown.map(sensor).collect()
}

/// The wells of all experiments, each place once.
pub fn wells(problem: &Problem) -> Vec<(Point, String)> {
    let mut found: Vec<(Point, String)> = Vec::new();
    for well in problem.config.wells() {
        let Ok((at, _)) = crate::problem::flow::bores::well_place(well, &problem.space.mesh) else {
            continue;
        };
        if found.iter().all(|known| known.0 != at) {
            found.push((at, well.name.clone()));
        }
    }
    found
}

/// Where a face meets the plane on which coordinate `normal` is `position`. In two dimensions, it is the face itself.
fn trace(mesh: &Mesh, face: Face, normal: usize, position: f64) -> Vec<Point> {
    let corners = mesh.corner_nodes(face.cell, 0, 2);
    let on_face = (0..1 << mesh.dim).filter(|corner| corner >> (face.side / 2) & 1 == face.side % 2);
    let corners: Vec<Point> = on_face.map(|corner| mesh.nodes[corners[corner] as usize]).collect();
    if mesh.dim == 2 {
        return vec![corners[0], mesh.nodes[mesh.face_centre(face)], corners[1]];
    }
    let crossing = |[from, to]: [usize; 2]| {
        let [from, to] = [corners[from], corners[to]];
        let share = (position - from[normal]) / (to[normal] - from[normal]);
        (0.0..=1.0).contains(&share).then(|| std::array::from_fn(|i| from[i] + share * (to[i] - from[i])))
    };
    [[0, 1], [1, 3], [3, 2], [2, 0]].into_iter().filter_map(crossing).collect()
}

/// The boundaries that have a condition or a name of the user's, as lines in one plane.
pub fn boundaries(problem: &Problem, normal: usize, position: f64) -> Vec<Value> {
    let mesh = &problem.space.mesh;
    let conditions = problem.config.experiments.iter().flat_map(|experiment| &experiment.boundaries);
    let with_condition: Vec<_> =
        conditions.filter_map(|given| mesh.boundary(&given.boundary)).map(|found| &found.names).collect();
    let size = mesh.focus_size();
    let mut marked = Vec::new();
    for boundary in &mesh.boundaries {
        let name = boundary.names.first().map_or("", String::as_str);
        if with_condition.contains(&&boundary.names) || !AUTOMATIC_NAMES.contains(&name) {
            let traces = boundary
                .faces
                .iter()
                .chain(&boundary.inner)
                .map(|&face| trace(mesh, face, normal, position))
                .filter(|line| line.len() > 1);
            let lines: Vec<Vec<Point>> =
                traces.map(|line| line.into_iter().map(|point| rounded(point, size)).collect()).collect();
            marked.extend((!lines.is_empty()).then(|| json!({ "name": name, "lines": lines })));
        }
    }
    marked
}
