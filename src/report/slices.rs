//! Samples a result's fields on planes, as the data that the page draws.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use serde_json::{Value, json};

use crate::fem::locate::Locator;
use crate::linalg;
use crate::mesh::{Mesh, Point};
use crate::result::Outcome;

const PLANES: usize = 11;
const SAMPLES: usize = 3;
const MAX_SENSORS: usize = 20_000;
/// The byte of a pixel outside the mesh. The others index a colour scale.
const OUTSIDE: u8 = 255;

struct Field {
    title: String,
    values: Vec<f64>,
    scale: usize,
}

/// The fields to show, and the ends of their three scales: log k, standard deviation and error.
fn fields(outcome: &Outcome) -> (Vec<Field>, [(f64, f64); 3]) {
    let mean = &outcome.fit.estimate.mean;
    let statistics = &outcome.fit.statistics;
    let truth = outcome.problem.truth.as_ref();
    let field = |title: &str, values: &[f64], scale: usize| Field {
        title: title.into(),
        values: values.to_vec(),
        scale,
    };
    let mut fields: Vec<Field> = truth.map(|truth| field("Truth", truth, 0)).into_iter().collect();
    fields.extend([field("Posterior mean", mean, 0), field("Standard deviation", &statistics.std, 1)]);
    fields.extend(truth.map(|truth| {
        field("Error: mean − truth", &mean.iter().zip(truth).map(|(a, b)| a - b).collect::<Vec<_>>(), 2)
    }));
    fields.extend(
        statistics
            .samples
            .chunks(mean.len())
            .take(SAMPLES)
            .enumerate()
            .map(|(i, sample)| field(&format!("Sample {}", i + 1), sample, 0)),
    );
    // A few extreme nodes are not to wash out the rest.
    let bulk = |scale: usize| {
        let mut values: Vec<f64> = fields
            .iter()
            .filter(|field| field.scale == scale)
            .flat_map(|field| field.values.iter().copied())
            .collect();
        values.sort_unstable_by(f64::total_cmp);
        linalg::range(values[values.len() / 500..values.len() - values.len() / 500].iter().copied())
    };
    let log_k = bulk(0);
    let error = bulk(2).1.max(-bulk(2).0).max(1e-6);
    let scales = [(log_k.0, log_k.1.max(log_k.0 + 1e-6)), (0.0, bulk(1).1.max(1e-6)), (-error, error)];
    (fields, scales)
}

/// The planes across one axis.
fn stack(mesh: &Mesh, locator: &Locator, normal: usize, fields: &[Field], scales: &[(f64, f64)]) -> Value {
    let (low, high) = mesh.extent();
    let [across, up] = [[1, 2], [0, 2], [0, 1]][normal];
    let (planes, longest) = if mesh.dim == 2 {
        (1, 320.0)
    } else {
        (PLANES, (4.0 * (mesh.nodes.len() as f64).cbrt()).clamp(48.0, 128.0))
    };
    let side = |axis: usize| high[axis] - low[axis];
    // A thin model is stretched, so that it does not shrink to a line.
    let [width, height] =
        [across, up].map(|axis| (longest * (side(axis) / side(across).max(side(up))).max(0.4)) as usize);
    let at = |axis: usize, index: usize, count: usize| {
        low[axis] + side(axis) * (index as f64 + 0.5) / count as f64
    };
    let pixel = |n: usize| -> Vec<u8> {
        let mut point: Point = [0.0; 3];
        point[across] = at(across, n % width, width);
        point[up] = at(up, height - 1 - n / width % height, height);
        point[normal] = at(normal, n / (width * height), planes);
        let Some(location) = locator.find(point).filter(|location| location.is_inside()) else {
            return vec![OUTSIDE; fields.len()];
        };
        let weights: Vec<(u32, f64)> = location.weights(mesh).collect();
        let byte = |field: &Field| {
            let value =
                weights.iter().map(|&(node, weight)| weight * field.values[node as usize]).sum::<f64>();
            let (least, most) = scales[field.scale];
            (((value - least) / (most - least)).clamp(0.0, 1.0) * f64::from(OUTSIDE - 1)).round() as u8
        };
        fields.iter().map(byte).collect()
    };
    let bytes: Vec<u8> = linalg::parallel::map(planes * width * height, pixel).concat();
    let positions: Vec<f64> = (0..planes).map(|plane| at(normal, plane, planes)).collect();
    json!({ "normal": normal, "across": across, "up": up, "width": width, "height": height, "positions": positions, "bytes": STANDARD.encode(bytes) })
}

pub fn data(outcome: &Outcome) -> Value {
    let mesh = &outcome.problem.space.mesh;
    let (fields, scales) = fields(outcome);
    let locator = Locator::new(mesh);
    let (low, high) = mesh.extent();
    let stacks: Vec<Value> = (0..3)
        .rev()
        .take(if mesh.dim == 2 { 1 } else { 3 })
        .map(|normal| stack(mesh, &locator, normal, &fields, &scales))
        .collect();
    let gradients = [
        (colorous::VIRIDIS, "log k"),
        (colorous::MAGMA, "standard deviation of log k"),
        (colorous::PURPLE_ORANGE, "error in log k"),
    ];
    let scale = |((gradient, label), (least, most)): (&(colorous::Gradient, &str), (f64, f64))| {
        let colours: Vec<[u8; 3]> =
            (0..OUTSIDE).map(|i| gradient.eval_rational(i.into(), OUTSIDE.into()).into_array()).collect();
        json!({ "label": label, "least": least, "most": most, "colours": colours })
    };
    let mut positions = outcome.problem.observations.positions();
    positions.dedup();
    let share = |point: &Point| {
        [0, 1, 2].map(|i| {
            if high[i] > low[i] {
                (1e3 * (point[i] - low[i]) / (high[i] - low[i])).round() as i32
            } else {
                500
            }
        })
    };
    json!({
        "low": low,
        "high": high,
        "stacks": stacks,
        "scales": gradients.iter().zip(scales).map(scale).collect::<Vec<_>>(),
        "fields": fields.iter().map(|field| json!({ "title": field.title, "scale": field.scale })).collect::<Vec<_>>(),
        "sensors": positions.iter().step_by(positions.len().div_ceil(MAX_SENSORS)).map(share).collect::<Vec<_>>(),
    })
}
