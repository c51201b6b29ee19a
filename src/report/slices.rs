//! Samples a result's fields on planes, as the data that the page draws.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use super::fields::{Field, Fields, SHADES};
use super::marks;
use crate::fem::locate::Locator;
use crate::linalg;
use crate::mesh::reference::shape_values;
use crate::mesh::{self, Point};
use crate::problem::Problem;
use crate::result::Outcome;

const PLANES: usize = 11;
/// The byte of a pixel outside the mesh. The others index a colour scale.
const OUTSIDE: u8 = SHADES;
/// The pixels along the longer side of a picture: in two dimensions, and their bounds in three.
const FLAT_PIXELS: f64 = 320.0;
const SOLID_PIXELS: (f64, f64) = (48.0, 128.0);
/// A thin model is stretched to this share of its length, so that it does not shrink to a line.
const LEAST_ASPECT: f64 = 0.4;
/// The site is the box around the sensors and wells with this share of its size to spare. It is at least the second
/// share of the mesh, and beyond the third it is the whole mesh.
const SITE_MARGIN: f64 = 0.3;
const LEAST_SITE: f64 = 1e-4;
const LARGEST_SITE: f64 = 0.7;
/// A well-field is shown to this many times its site beyond that, since the rest is the prior.
const WELL_FIELD_MARGIN: f64 = 3.0;
/// Each picture is at most this much finer than the one below it.
const ZOOM_STEP: f64 = 6.0;

/// The lower and the upper corner of a box.
type Window = (Point, Point);

/// Boxes around the site, from the whole mesh down to the site itself.
fn windows(problem: &Problem) -> Vec<Window> {
    let mesh = &problem.space.mesh;
    let mut whole = mesh.extent();
    if let Some((low, high)) = mesh.site {
        for axis in 0..2 {
            let margin = WELL_FIELD_MARGIN * (high[axis] - low[axis]);
            whole.0[axis] = whole.0[axis].max(low[axis] - margin);
            whole.1[axis] = whole.1[axis].min(high[axis] + margin);
        }
    }
    let size = (0..3).map(|axis| whole.1[axis] - whole.0[axis]).fold(0.0, f64::max);
    let mut points = problem.observations.positions();
    points.extend(marks::wells(problem).into_iter().map(|well| well.0));
    let (low, high) = mesh::bounds(points.iter().copied());
    let longest = (0..3).map(|axis| high[axis] - low[axis]).fold(0.0, f64::max);
    let share = (1.0 + 2.0 * SITE_MARGIN) * longest / size;
    if !(LEAST_SITE..LARGEST_SITE).contains(&share) {
        return vec![whole];
    }
    let around = |share: f64| -> Window {
        let half = share * size / 2.0;
        let middle = |axis: usize| low[axis].midpoint(high[axis]);
        (
            std::array::from_fn(|axis| (middle(axis) - half).max(whole.0[axis])),
            std::array::from_fn(|axis| (middle(axis) + half).min(whole.1[axis])),
        )
    };
    let steps = (-share.ln() / ZOOM_STEP.ln()).ceil();
    std::iter::once(whole)
        .chain((1..=steps as u32).map(|step| around(share.powf(f64::from(step) / steps))))
        .collect()
}

/// The planes across one axis.
struct Stack<'a> {
    problem: &'a Problem<'a>,
    locator: &'a Locator<'a>,
    fields: &'a Fields,
    normal: usize,
    positions: Vec<f64>,
}

/// The middle of one of some equal parts of a window's side.
fn middle_of((low, high): &Window, axis: usize, index: usize, count: usize) -> f64 {
    low[axis] + (high[axis] - low[axis]) * (index as f64 + 0.5) / count as f64
}

impl Stack<'_> {
    fn axes(&self) -> [usize; 2] {
        [[1, 2], [0, 2], [0, 1]][self.normal]
    }

    /// The pictures of every field and plane within a window.
    fn layer(&self, window: &Window) -> Value {
        let mesh = &self.problem.space.mesh;
        let [across, up] = self.axes();
        let longest = match mesh.dim {
            2 => FLAT_PIXELS,
            _ => (4.0 * (mesh.nodes.len() as f64).cbrt()).clamp(SOLID_PIXELS.0, SOLID_PIXELS.1),
        };
        let side = |axis: usize| window.1[axis] - window.0[axis];
        let [width, height] = [across, up]
            .map(|axis| (longest * (side(axis) / side(across).max(side(up))).max(LEAST_ASPECT)) as usize);
        let fields = self.fields;
        let Self { locator, normal, positions, .. } = self;
        let line = |index: usize| -> Vec<u8> {
            let mut point: Point = [0.0; 3];
            point[up] = middle_of(window, up, height - 1 - index % height, height);
            point[*normal] = positions[index / height];
            let mut bytes = vec![OUTSIDE; width * fields.all.len()];
            let mut last_cell = None;
            for (column, pixel) in bytes.chunks_exact_mut(fields.all.len()).enumerate() {
                point[across] = middle_of(window, across, column, width);
                let Some(location) = locator.find_inside(point, last_cell) else { continue };
                last_cell = Some(location.cell);
                let weights = shape_values(mesh.dim, location.at);
                for (byte, Field { kind, values, .. }) in pixel.iter_mut().zip(&fields.all) {
                    let terms = mesh.cell(location.cell).iter().zip(&weights);
                    *byte = fields
                        .shade(*kind, terms.map(|(&node, weight)| weight * values[node as usize]).sum());
                }
            }
            bytes
        };
        let bytes: Vec<u8> = linalg::parallel::tasks(positions.len() * height, line).concat();
        json!({ "low": window.0, "high": window.1, "width": width, "height": height, "bytes": STANDARD.encode(bytes) })
    }

    fn to_json(&self, windows: &[Window]) -> Value {
        let [across, up] = self.axes();
        let boundaries =
            self.positions.iter().map(|&position| marks::boundaries(self.problem, self.normal, position));
        json!({
            "normal": self.normal,
            "across": across,
            "up": up,
            "positions": self.positions,
            "layers": windows.iter().map(|window| self.layer(window)).collect::<Vec<_>>(),
            "boundaries": boundaries.collect::<Vec<_>>(),
        })
    }
}

/// JSON that can stand within a `script` element, whatever names it holds.
pub fn data(outcome: &Outcome) -> String {
    let problem = &outcome.problem;
    let mesh = &problem.space.mesh;
    let fields = &Fields::of(outcome);
    let locator = &Locator::new(mesh);
    let windows = windows(problem);
    let site = &windows[windows.len() - 1];
    let planes = if mesh.dim == 2 { 1 } else { PLANES };
    let stack = |normal: usize| {
        let positions = (0..planes).map(|plane| middle_of(site, normal, plane, planes)).collect();
        Stack { problem, locator, fields, normal, positions }.to_json(&windows)
    };
    let data = json!({
        "axes": ["x", if mesh.is_upright { "z" } else { "y" }, "z"],
        "stacks": (0..3).rev().take(if mesh.dim == 2 { 1 } else { 3 }).map(stack).collect::<Vec<_>>(),
        "scales": fields.scales(),
        "fields": fields.all.iter().map(|field| json!({ "title": field.title, "scale": field.kind as usize })).collect::<Vec<_>>(),
        "sensors": marks::sensors(outcome),
        "wells": marks::wells(problem),
    });
    data.to_string().replace('<', "\\u003c")
}
