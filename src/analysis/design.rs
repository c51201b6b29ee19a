//! Where to measure next: greedy maximisation of the expected information gain.
//!
//! The flow is linearised at the posterior mean. With S = J·Σ·Jᵀ in units of the noise, a set of measurements
//! gains ½·log det(I + S) nats, and taking one updates S by a Schur complement.

use crate::io::observations::{Observations, Quantity, Site};
use crate::linalg::{self, Mat, WIDE, dense, runs};
use crate::mesh::Point;
use crate::model::{Accuracy, Model};
use crate::problem::domain::well_field;
use crate::problem::flow::placement::{self, Placement};
use crate::problem::memory;
use crate::problem::observations::synthetic;
use crate::problem::{Error, Notes, Progress, Result};
use crate::result::Outcome;

/// The most candidate measurements, which bounds the dense matrix S.
const MAX_ROWS: usize = 10_000;
/// The tightest that single precision allows.
const ACCURACY: Accuracy = Accuracy::uniform(2e-5);

/// A new sensor in a transient flow counts for one independent reading in each of the test's last few decades.
const DECADES: i32 = 3;

/// What could be measured.
pub struct Candidates {
    /// A sensor at a site reads every experiment, unless the site names one.
    pub sites: Observations,
    /// By default, the flow quantities that the fit had.
    pub quantities: Vec<String>,
    /// By default, the noise of the fit's measurements of the same quantity.
    pub sigma: Option<f64>,
}

/// A chosen sensor.
pub struct Choice {
    /// The candidate's line in its file.
    pub line: usize,
    pub position: Point,
    /// In nats, given the sensors before it.
    pub information_gain: f64,
    /// The fall of the volume-averaged variance of log k, from this sensor and those before it.
    pub variance_reduction: f64,
    /// That as a share of the present variance.
    pub variance_reduction_share: f64,
}

fn noise(outcome: &Outcome, quantity: Quantity) -> Result<f64> {
    let problem = &outcome.problem;
    let is_alike = |row: &usize| {
        problem.measurement(*row).quantity == quantity && problem.observations.site_of(*row).time.is_some()
    };
    let timed: Vec<usize> = (0..problem.observations.measurements.len()).filter(is_alike).collect();
    if !timed.is_empty() {
        let variances = problem.noise_variances(&outcome.fit);
        return Ok(linalg::quantile(timed.into_iter().map(|row| variances[row]).collect(), 0.5).sqrt());
    }
    let precisions = &outcome.summary.noise_precisions;
    let missing = || {
        Error::Input(format!(
            "the fit had no {} measurements, so their noise is unknown; give it with --sigma",
            quantity.family()
        ))
    };
    precisions.get(quantity.family()).map(|precision| precision.sqrt().recip()).ok_or_else(missing)
}

/// The candidates at the times at which they would be read.
fn over_time(outcome: &Outcome, candidates: &Observations) -> Observations {
    let problem = &outcome.problem;
    let Some(last) = problem.observations.sites.iter().filter_map(|site| site.time).reduce(f64::max) else {
        return candidates.clone();
    };
    let duration = well_field::duration(&problem.config, [last].into_iter());
    let at_times = |site: &Site| -> Vec<Site> {
        let times = (0..DECADES).map(|decade| last - duration + duration * 0.1f64.powi(decade));
        if site.time.is_some() {
            vec![site.clone()]
        } else {
            times.map(|time| Site { time: Some(time), ..site.clone() }).collect()
        }
    };
    Observations { sites: candidates.sites.iter().flat_map(at_times).collect(), ..candidates.clone() }
}

/// One step of Gaussian elimination on I + S, applied to S.
fn condition(matrix: &mut Mat, row: usize) {
    let column = matrix.column(row).to_vec();
    let pivot = 1.0 + matrix[(row, row)].max(0.0);
    for j in 0..matrix.ncols() {
        matrix
            .column_mut(j)
            .iter_mut()
            .zip(column.iter())
            .for_each(|(entry, value)| *entry -= value * column[j] / pivot);
    }
}

/// ½·log det(I + S) over some rows.
fn gain(matrix: &Mat, rows: &[usize]) -> f64 {
    let mut block = Mat::from_fn(rows.len(), rows.len(), |i, j| matrix[(rows[i], rows[j])]);
    let step = |row: usize| {
        let gain = block[(row, row)].max(0.0).ln_1p() / 2.0;
        condition(&mut block, row);
        gain
    };
    (0..rows.len()).map(step).sum()
}

/// The chosen candidates with their gains, in order.
fn choose(mut matrix: Mat, rows_of: &[Vec<usize>], count: usize) -> Vec<(usize, f64)> {
    let mut chosen: Vec<(usize, f64)> = Vec::new();
    while chosen.len() < count {
        let open = (0..rows_of.len()).filter(|&candidate| chosen.iter().all(|taken| taken.0 != candidate));
        let Some(best) = open
            .map(|candidate| (candidate, gain(&matrix, &rows_of[candidate])))
            .max_by(|a, b| a.1.total_cmp(&b.1))
        else {
            break;
        };
        rows_of[best.0].iter().for_each(|&row| condition(&mut matrix, row));
        chosen.push(best);
    }
    chosen
}

pub fn design(
    outcome: &Outcome,
    candidates: &Candidates,
    count: usize,
    notes: Notes,
    progress: Progress,
) -> Result<Vec<Choice>> {
    let problem = &outcome.problem;
    let sites = &candidates.sites;
    let space = problem.space.clone();
    let config = &problem.config;
    let mut quantities = synthetic::quantities(&candidates.quantities, space.dim())?;
    if quantities.is_empty() {
        let was_measured = |&quantity: &Quantity| {
            quantity != Quantity::Flux && problem.observations.has(|other| other == quantity)
        };
        quantities.extend(Quantity::all(space.dim()).filter(was_measured));
        if quantities.len() > 1 {
            quantities.retain(|&quantity| quantity != Quantity::LogK);
        }
        if config.is_transient() && quantities.contains(&Quantity::Drawdown) {
            quantities.retain(|&quantity| quantity != Quantity::Pressure);
        }
    }
    let is_timed = quantities != [Quantity::LogK];
    let table = placement::measure_everywhere(
        config,
        &if is_timed { over_time(outcome, sites) } else { sites.clone() },
        &quantities,
    );
    let total = table.measurements.len();
    if count > sites.sites.len() || total > MAX_ROWS {
        let file = sites.source.display();
        let found = sites.sites.len();
        return Err(Error::Input(format!(
            "{file}: {found} candidates make {total} measurements; give at least {count} candidates, and at most {MAX_ROWS} measurements"
        )));
    }
    memory::check_design(config, &space, total)?;
    let noises: Vec<f64> = quantities
        .iter()
        .map(|&quantity| candidates.sigma.map_or_else(|| noise(outcome, quantity), Ok))
        .collect::<Result<_>>()?;
    let sigmas: Vec<f64> = table
        .measurements
        .iter()
        .map(|m| noises[quantities.partition_point(|&known| known < m.quantity)])
        .collect();
    let mut rows_of = vec![Vec::new(); sites.sites.len()];
    for (row, measurement) in table.measurements.iter().enumerate() {
        rows_of[sites.sites.partition_point(|site| site.line < table.sites[measurement.site].line)].push(row);
    }
    let volumes = problem.volume_shares();
    let present =
        linalg::dot(&volumes, &outcome.fit.statistics.std.iter().map(|std| std * std).collect::<Vec<_>>());

    let model = problem.setting().model(&table, Placement::Strict(notes))?;
    let jacobian = model.linearise(&outcome.fit.estimate.mean, ACCURACY)?.linearisation;
    let posterior = outcome.posterior()?;
    let units: Vec<f64> = sigmas.iter().map(|sigma| sigma.recip()).collect();
    // Σ·Jᵀ for some rows, in units of their noise.
    let responses =
        |rows: &[usize]| posterior.apply(&jacobian.pull_back(&Mat::picks(total, rows).scaled_rows(&units))?);
    let mut matrix = Mat::with_room(total, total);
    for some in runs(0..total, WIDE) {
        matrix.append(
            jacobian.push_forward(&responses(&Vec::from_iter(some.clone()))?)?.scaled_rows(&units).view(),
        );
        progress(some.end, total);
    }
    matrix = matrix.symmetric_part();

    let chosen = choose(matrix.clone(), &rows_of, count);

    // The variance falls by the diagonal of R·(I + S)⁻¹·Rᵀ, for the chosen rows' responses R.
    let rows: Vec<usize> = chosen.iter().flat_map(|choice| rows_of[choice.0].iter().copied()).collect();
    let mut weighted = Mat::with_room(volumes.len(), rows.len());
    for some in rows.chunks(WIDE) {
        weighted.append(
            problem
                .unknowns
                .log_k(&responses(some)?)
                .map(|i, _, value| value * volumes[i].max(0.0).sqrt())
                .view(),
        );
    }
    let overlap = dense::product(weighted.transpose(), weighted.view());
    let mut used = 0;
    let describe = |(candidate, information_gain): (usize, f64)| {
        used += rows_of[candidate].len();
        let inverse =
            dense::inverse(&Mat::from_fn(used, used, |i, j| matrix[(rows[i], rows[j])] + f64::from(i == j)))?;
        let variance_reduction: f64 =
            (0..used * used).map(|n| inverse[(n / used, n % used)] * overlap[(n / used, n % used)]).sum();
        let site = &sites.sites[candidate];
        let variance_reduction_share = if present > 0.0 { variance_reduction / present } else { 0.0 };
        Ok(Choice {
            line: site.line,
            position: site.position,
            information_gain,
            variance_reduction,
            variance_reduction_share,
        })
    };
    chosen.into_iter().map(describe).collect()
}
