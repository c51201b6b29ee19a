//! The checks of a pumping test and of the parameters that were learned beside the field.

use super::{Finding, figure, percent};
use crate::analysis::parameters::scalar_moments;
use crate::config::{CoefficientConfig, MeshSource};
use crate::linalg;
use crate::mesh::well_field::{FAR, distance};
use crate::problem::domain::well_field;
use crate::problem::flow::coefficients;
use crate::problem::prior::start;
use crate::result::Outcome;
use crate::result::summary::Status::{Caution, Fail, Pass};

/// Within this many reaches, the far boundary changes a drawdown by more than a thousandth of Q/(4πT).
const FELT_WITHIN: f64 = 1.2;
/// A parameter has run off at this many of its prior's standard deviations.
const RUN_OFF: f64 = 3.0;
/// The data have said little of a parameter that keeps this share of its prior's standard deviation.
const UNINFORMED: f64 = 0.7;
/// No aquifer releases a larger share of its volume.
const LARGEST_STORATIVITY: f64 = 0.5;
/// The misfit of the curves as a share of the signal: where the model is rough, and where it does not fit. It must also
/// be this many times the readings' own scatter.
const ROUGH_FIT: f64 = 0.1;
const NO_FIT: f64 = 0.3;
const SCATTERS: f64 = 2.0;

/// What to say if a well-field's own boundary is felt within some time.
pub fn far_boundary(outcome: &Outcome, duration: f64) -> Option<String> {
    let Outcome { problem, fit, .. } = outcome;
    let config = &problem.config;
    let MeshSource::WellField(given) = &config.mesh else { return None };
    let mesh = &problem.space.mesh;
    let is_named = |name: &str| [FAR, "all"].iter().any(|far| far.eq_ignore_ascii_case(name));
    if given.radius.value.is_some()
        && config.experiments[0].boundaries.iter().any(|known| is_named(&known.boundary))
    {
        return None;
    }
    let (low, high) = mesh.focus();
    let centre = std::array::from_fn(|axis| low[axis].midpoint(high[axis]));
    let value = |coefficient: &CoefficientConfig| {
        let guess = coefficients::resolve(config, &problem.unknowns, coefficient).ok()?;
        Some(
            guess.at(centre, mesh.dim).ok()?
                * guess.learned.map_or(1.0, |(index, _)| fit.estimate.mean[index as usize].exp()),
        )
    };
    let level = problem.volume_average(&fit.statistics.mean);
    let k = level.exp() * config.medium.anisotropy.iter().take(2).filter_map(value).fold(1.0, f64::max);
    let storage = config.medium.storage.as_ref().and_then(value);
    let reach = well_field::reach(
        k,
        storage,
        config.medium.leakage.as_ref().and_then(|leakage| value(&leakage[0])),
        duration,
    )?;
    let corner = mesh.nodes[mesh.face_centre(*mesh.boundary(FAR)?.faces.first()?)];
    let radius = distance([corner[0], corner[1]], [centre[0], centre[1]]);
    (radius < FELT_WITHIN * reach).then(|| {
        format!(
            "The drawdown reaches about {}, and so feels the mesh's own edge at {}. Set mesh.radius to {} or more, and fit again",
            figure(reach),
            figure(radius),
            figure(3.0 * reach)
        )
    })
}

/// How closely the curves follow the readings that were fitted.
pub fn curves(outcome: &Outcome) -> Vec<Finding> {
    let Outcome { problem, fit, .. } = outcome;
    let all = &problem.rows.condensed.series;
    let times = problem.observations.sites.iter().filter_map(|site| site.time);
    let far = far_boundary(outcome, well_field::duration(&problem.config, times));
    let mut findings: Vec<Finding> = far.map(|text| (Fail, format!("{text}."))).into_iter().collect();
    for group in 0..problem.data.groups.len() {
        let of_group = || all.iter().filter(|series| problem.data.group_of[series.0[0].row] == group);
        let misses: Vec<f64> = of_group()
            .flat_map(|series| &series.0)
            .map(|reading| reading.value - fit.statistics.predictions[reading.row])
            .collect();
        if misses.is_empty() {
            continue;
        }
        let misfit = (linalg::dot(&misses, &misses) / misses.len() as f64).sqrt();
        let amplitudes = of_group().map(|series| {
            series.amplitude(problem.measurement(series.0[0].row).quantity).powi(2) * series.0.len() as f64
        });
        let share = misfit
            / (amplitudes.sum::<f64>() / misses.len() as f64).sqrt().max(problem.data.groups[group].scale);
        let name = problem.group_name(group);
        let text = format!(
            "The curves miss the readings of {name} by {}, which is {} of the signal.",
            figure(misfit),
            percent(share)
        );
        let causes =
            "Look at the curves for leakage, a boundary, delayed yield, a changing rate or a wrong datum";
        findings.push(match share {
            _ if misfit < SCATTERS * crate::problem::observations::series::scatter(of_group()) => {
                (Pass, text)
            }
            NO_FIT.. => (Fail, format!("The model does not fit. {text} {causes}.")),
            ROUGH_FIT.. => (Caution, format!("{text} {causes}.")),
            _ => (Pass, text),
        });
    }
    findings
}

pub fn scalars(outcome: &Outcome) -> Vec<Finding> {
    let Outcome { problem, fit, .. } = outcome;
    let mut findings = Vec::new();
    let mut uninformed = Vec::new();
    let mut far_zones = Vec::new();
    for (scalar, (mean, variance)) in problem.unknowns.scalars.iter().zip(scalar_moments(problem, fit)) {
        let key = &scalar.key;
        let value = figure(scalar.value(mean));
        let has_run_off = mean.abs() > RUN_OFF * scalar.spread;
        if has_run_off && key.starts_with(coefficients::ZONES) {
            far_zones.push(key);
        } else if has_run_off {
            findings.push((Fail, format!(
                "{key} has run from its guess of {} to {value}, far into its prior's tail. Check the units; if the value is right, make it the guess or raise its `sigma`.",
                figure(scalar.guess)
            )));
        } else if key == start::STORAGE && scalar.value(mean) > LARGEST_STORATIVITY {
            findings.push((Caution, format!("{key} is {value}, more than an aquifer can release. Check that the times and the rates have the same unit.")));
        }
        uninformed.extend((variance.sqrt() > UNINFORMED * scalar.spread).then_some(key));
    }
    if problem.unknowns.index_of(start::STORAGE).is_some()
        && problem.config.prior.skin.is_none()
        && problem.rows.is_all_in_wells()
        && problem.config.experiments.len() == 1
    {
        findings.push((Caution, "Only the pumped well was read, so flow.storage holds only if that has no skin. Add a piezometer, or give prior.skin.".into()));
    }
    if !far_zones.is_empty() {
        let zones = crate::io::listed(far_zones.iter());
        findings.push((Caution, format!("These offsets lie in their prior's tail, which may hold them back: {zones}. Check prior.mean and prior.zones.sigma.")));
    }
    if !uninformed.is_empty() {
        findings.push((
            Caution,
            format!(
                "The data say little of these, so they rest on their priors: {}.",
                crate::io::listed(uninformed.iter())
            ),
        ));
    }
    findings
}
