//! The sizes of a `well-field` mesh, from the wells, the sensors and a rough idea of how far the test reaches.

use std::f64::consts::PI;

use crate::config::{CoefficientConfig, Config, FieldSource, WellFieldConfig};
use crate::flow::Control;
use crate::io::observations::{Observations, Quantity};
use crate::linalg;
use crate::mesh::well_field::{Place, WellField, distance};
use crate::model::Unknowns;
use crate::prior::Kind;
use crate::problem::flow::coefficients;
use crate::problem::{Error, Result};

/// The site's radius over that of the disc through its outermost well or sensor. About a lone well, it is this many radii.
const SITE_MARGIN: f64 = 1.15;
const LONE_WELL_RADII: f64 = 100.0;
/// The triangles across the site: for a map, and where k is uniform or the mesh has layers.
const FINE_COUNT: f64 = 8.0;
const COARSE_COUNT: f64 = 3.0;
const MOST_COUNT: f64 = 200.0;
/// The triangles at a well: as a share of the distance to the nearest sensor, and in its radii if its own head counts.
const SENSOR_SHARE: f64 = 0.7;
const BORE_RADII: f64 = 20.0;
/// No triangle is smaller than this share of the site.
const LEAST_SHARE: f64 = 1e-5;
/// The largest well function that a drawdown is taken to stand for, which makes T an estimate from above.
const LARGEST_WELL_FUNCTION: f64 = 10.0;
/// A learned storage or leakage may be this much below its guess.
const GUESS_MARGIN: f64 = 100.0;
/// The far boundary in units of the test's reach, and its bounds in those of the site.
const FAR_REACHES: f64 = 3.0;
const NEAREST_FAR: f64 = 10.0;
const FARTHEST_FAR: f64 = 1e6;
const LEAST_GIVEN_FAR: f64 = 1.5;
/// A leaky aquifer's drawdown has died away at this many leakage factors √(T/conductance).
const LEAKAGE_FACTORS: f64 = 4.0;
/// No prism is higher than this share of the thickness.
const LAYER_SHARE: f64 = 0.5;
const THINNEST_LAYER: f64 = 0.02;

/// The distance beyond which a well is not felt. `storage` and `leakage` are per volume.
pub fn reach(k: f64, storage: Option<f64>, leakage: Option<f64>, duration: f64) -> Option<f64> {
    let by_storage = storage.map(|storage| (4.0 * k * duration / storage).sqrt());
    let by_leakage = leakage.map(|conductance| LEAKAGE_FACTORS * (k / conductance).sqrt());
    by_storage.into_iter().chain(by_leakage).filter(|reach| reach.is_finite()).reduce(f64::min)
}

/// The longest time from a well's start to a reading.
pub fn duration(config: &Config, times: impl Iterator<Item = f64>) -> f64 {
    let first = config
        .wells()
        .flat_map(|well| well.control.changes())
        .map(|change| change[0])
        .fold(f64::INFINITY, f64::min);
    times.map(|time| time - first).fold(0.0, f64::max)
}

/// T from the largest rate and the size of the drawdowns, as if the well function were one.
pub fn rough_transmissivity(config: &Config, table: &Observations) -> Option<f64> {
    let rates = config
        .wells()
        .flat_map(|well| if let Control::Rate(steps) = &well.control { &steps[..] } else { &[] });
    let rate = rates.map(|step| step[1].abs()).fold(0.0, f64::max);
    let size = |quantity: Quantity| {
        let values: Vec<f64> =
            table.measurements.iter().filter(|m| m.quantity == quantity).map(|m| m.value).collect();
        let ends = (!values.is_empty())
            .then(|| [0.05, 0.95].map(|share| linalg::quantile(values.clone(), share)))?;
        Some(if quantity == Quantity::Drawdown {
            ends[0].abs().max(ends[1].abs())
        } else {
            ends[1] - ends[0]
        })
    };
    Some(rate / (4.0 * PI * size(Quantity::Drawdown).or(size(Quantity::Pressure))?))
        .filter(|rough| rough.is_normal())
}

/// How far the test may reach, by the largest of what the data, the prior and the truth say of k.
fn rough_reach(
    config: &Config,
    given: &WellFieldConfig,
    table: &Observations,
    centre: [f64; 3],
) -> Result<Option<f64>> {
    let dim = 2 + usize::from(given.thickness.is_some());
    let value = |coefficient: &CoefficientConfig| -> Result<f64> {
        Ok(coefficients::resolve(config, &Unknowns::new(0, Vec::new()), coefficient)?.size_at(centre, dim)?)
    };
    let least = |coefficient: &CoefficientConfig| {
        Ok::<_, Error>(value(coefficient)? / if coefficient.is_learned() { GUESS_MARGIN } else { 1.0 })
    };
    let stated = [&config.truth, &config.prior.mean].into_iter().filter_map(|field| match field {
        Some(FieldSource::Formula(formula)) => Some(formula.value.at(centre).exp()),
        _ => None,
    });
    let of_data = rough_transmissivity(config, table)
        .map(|rough| rough * LARGEST_WELL_FUNCTION / given.thickness.unwrap_or(1.0));
    let Some(k) = stated.chain(of_data).reduce(f64::max) else { return Ok(None) };
    let factors: Vec<f64> = config.medium.anisotropy.iter().take(2).map(value).collect::<Result<_>>()?;
    Ok(reach(
        k * factors.into_iter().fold(1.0, f64::max),
        config.medium.storage.as_ref().map(least).transpose()?,
        config.medium.leakage.as_ref().map(|leakage| least(&leakage[0])).transpose()?,
        duration(config, table.sites.iter().filter_map(|site| site.time)),
    ))
}

/// The heights of the layers, which the screens' ends are among.
fn levels(config: &Config, given: &WellFieldConfig, table: &Observations) -> Vec<f64> {
    let Some(thickness) = given.thickness else { return Vec::new() };
    let ends: Vec<f64> = config
        .wells()
        .flat_map(|well| well.screen.into_iter().flatten().chain(well.position.value.get(2).copied()))
        .collect();
    let is_below = ends.iter().chain(table.sites.iter().map(|site| &site.position[2])).any(|&z| z < 0.0);
    let top = given.top.unwrap_or(if is_below { 0.0 } else { thickness });
    let mut breaks = vec![top - thickness, top];
    for z in ends.into_iter().filter(|z| (top - thickness..top).contains(z)) {
        breaks.extend(breaks.iter().all(|known| (z - known).abs() > THINNEST_LAYER * thickness).then_some(z));
    }
    breaks.sort_by(f64::total_cmp);
    let within = |ends: &[f64]| {
        let [from, to] = [ends[0], ends[1]];
        let count = ((to - from) / (LAYER_SHARE * thickness) - 1e-6).ceil() as u32;
        (0..count).map(move |index| from + (to - from) * f64::from(index) / f64::from(count))
    };
    breaks.windows(2).flat_map(within).chain([top]).collect()
}

/// `table` holds the sensors, if the config has any.
pub fn design(config: &Config, given: &WellFieldConfig, table: &Observations) -> Result<WellField> {
    let file = config.path.display();
    let place = |position: &[f64]| [position[0], position[1]];
    let mut sensors: Vec<Place> =
        table.sites.iter().map(|site| place(&site.position)).filter(|sensor| !sensor[0].is_nan()).collect();
    sensors.sort_by(|a, b| a[0].total_cmp(&b[0]).then(a[1].total_cmp(&b[1])));
    sensors.dedup();
    let all: Vec<Place> =
        config.wells().map(|well| place(&well.position.value)).chain(sensors.iter().copied()).collect();
    let centre = [0, 1].map(|axis| {
        let (least, most) = linalg::range(all.iter().map(|point| point[axis]));
        least.midpoint(most)
    });
    let widest = config.wells().filter_map(|well| well.radius).fold(0.0, f64::max);
    let outermost = all.iter().map(|&point| distance(point, centre)).fold(0.0, f64::max);
    let site_radius = if outermost > widest { SITE_MARGIN * outermost } else { LONE_WELL_RADII * widest };
    if !(1e-30..1e30).contains(&site_radius) || config.wells().next().is_none() {
        return Err(Error::Input(format!(
            "{file}: a well-field is made about its wells and sensors; add a well under [flow], with a `radius` or with sensors away from it"
        )));
    }

    let is_coarse = config.prior.recipe.value.kind == Kind::Constant || given.thickness.is_some();
    let spacing = given
        .spacing
        .value
        .unwrap_or(2.0 * site_radius / if is_coarse { COARSE_COUNT } else { FINE_COUNT })
        .min(site_radius);
    if 2.0 * site_radius > MOST_COUNT * spacing {
        let least = crate::io::number::significant(2.0 * site_radius / MOST_COUNT, 2);
        return Err(Error::Input(format!(
            "{} is too fine for this site; use about {least} or more, and mesh.refinement beyond that",
            given.spacing.name
        )));
    }
    let mut wells: Vec<(Place, f64)> = Vec::new();
    for well in config.wells() {
        let at = place(&well.position.value);
        let radius = well.radius.unwrap_or(0.0);
        let distances = || sensors.iter().map(|&sensor| distance(sensor, at));
        let nearest = distances().filter(|&apart| apart > 1.001 * radius).fold(f64::INFINITY, f64::min);
        let own_head_counts = radius > 0.0
            && (matches!(well.control, Control::Pressure(_)) || distances().any(|apart| apart < nearest));
        let size = spacing.min(SENSOR_SHARE * nearest).min(if own_head_counts {
            BORE_RADII * radius
        } else {
            f64::INFINITY
        });
        wells.push((at, size.max(LEAST_SHARE * site_radius)));
    }

    let levels = levels(config, given, table);
    let height = levels.first().zip(levels.last()).map_or(0.0, |(bottom, top)| bottom.midpoint(*top));
    let held = given
        .rivers
        .iter()
        .flat_map(|river| &river.1)
        .map(|&point| distance(point, centre))
        .fold(site_radius, f64::max);
    let far_radius = match (
        given.radius.value,
        rough_reach(config, given, table, [centre[0], centre[1], height])?,
    ) {
        (Some(radius), _) if (LEAST_GIVEN_FAR * held..=FARTHEST_FAR * site_radius).contains(&radius) => {
            radius
        }
        (Some(_), _) => {
            let least = crate::io::number::significant(1.01 * LEAST_GIVEN_FAR * held, 3);
            return Err(Error::Input(format!(
                "{} must hold the wells, the sensors and the rivers with room to spare; use from {least} to a million times the site",
                given.radius.name
            )));
        }
        (None, Some(reach)) => (FAR_REACHES * reach).min(FARTHEST_FAR * site_radius).max(NEAREST_FAR * held),
        (None, None) => {
            return Err(Error::Input(format!(
                "{file}: nothing says how far the flow reaches; add flow.storage for readings over time, or give mesh.radius and `boundary.far = {{ pressure = 0 }}`"
            )));
        }
    };
    Ok(WellField { centre, site_radius, spacing, far_radius, wells, rivers: given.rivers.clone(), levels })
}
