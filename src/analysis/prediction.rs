//! Predictions of the flow under a stored posterior.

use super::answer::Answer;
use super::query::Inquiry;
use super::verdict;
use crate::config::{Config, Located, WellConfig};
use crate::flow::{Control, Flow, Sensor};
use crate::inference::{self, InferenceError};
use crate::io::observations::{Observations, Quantity, Site};
use crate::linalg::random::{Purpose, Stream};
use crate::linalg::{self, Mat, runs};
use crate::model::{Accuracy, Model, Prediction};
use crate::problem::domain::well_field;
use crate::problem::flow::placement::{self, Placement};
use crate::problem::flow::setting::Setting;
use crate::problem::{Error, Result};
use crate::ranks;
use crate::result::Posterior;

const ACCURACY: Accuracy = Accuracy::uniform(1e-4);

/// The shares of their deviations that samples keep, one after the other, if the solver cannot take them whole.
const SHRINKAGES: [f64; 4] = [1.0, 0.5, 0.25, 0.1];

/// The samples of one task.
const AT_ONCE: usize = 4;

/// What to predict, and under which wells.
pub struct Scenario {
    pub points: Observations,
    pub boundaries: Vec<String>,
    /// In a transient flow: for the boundaries, and for the points that have no time of their own.
    pub times: Vec<f64>,
    /// Only this experiment, rather than all.
    pub experiment: Option<String>,
    /// If there are any, they replace every well. Each is a position followed by a rate.
    pub wells: Vec<Vec<f64>>,
}

/// What a model predicts for some samples, each pulled back to the fit.
///
/// A Gaussian's draws leave the curved ridge on which fields fit the data, and so mispredict even what was measured.
/// The pull is small, and enters by the model's derivative at the mean.
fn predict(
    model: &Flow,
    at_mean: &Prediction,
    posterior: &Posterior,
    samples: &Mat,
) -> inference::Result<Mat> {
    let mut values = model.predict(samples, ACCURACY)?;
    if let Some(pull) = posterior.pull_to_data(samples)? {
        values.add_scaled(1.0, &at_mean.linearisation.push_forward(&pull)?);
    }
    Ok(values)
}

/// A sensor of the flux through each boundary, in each experiment and at each time.
fn fluxes(setting: Setting, boundaries: &[String], times: &[Option<f64>]) -> Result<Vec<Sensor>> {
    let mut sensors = Vec::new();
    for boundary in boundaries {
        let probe = setting.flux_probe(boundary, "--flux")?;
        for experiment in 0..setting.config.experiments.len() {
            sensors.extend(
                times.iter().map(|&time| Sensor { time, ..Sensor::steady(probe.clone(), experiment) }),
            );
        }
    }
    Ok(sensors)
}

impl Inquiry<'_> {
    /// The values of each of a model's sensors, over the samples.
    fn push_samples(&mut self, model: &Flow, at_mean: &Prediction) -> Result<Vec<Vec<f64>>> {
        let outcome = self.outcome;
        let mean = &outcome.fit.estimate.mean;
        let count = outcome.chains().map_or(self.samples, |chains| chains.count().min(self.samples));
        let posterior = outcome.posterior()?;
        let mut values = vec![Vec::new(); at_mean.values.len()];
        let mut extrapolated = 0;
        let solvers = [model.solver(), outcome.problem.model.solver()];
        let hints = solvers.map(|solver| solver.hints());
        // The share of its deviations that some samples keep, and what they predict.
        let push = |some: std::ops::Range<usize>| -> inference::Result<(f64, Mat)> {
            solvers.iter().zip(&hints).for_each(|(solver, hints)| solver.follow(hints));
            let samples = posterior.sample(outcome.problem.config.seed, some)?;
            let attempt = |share: f64| {
                let shrunk = samples.clone().scaled(share).shifted(1.0 - share, mean);
                predict(model, at_mean, &posterior, &shrunk).map(|found| (share, found))
            };
            let mut result = attempt(SHRINKAGES[0]);
            for &share in &SHRINKAGES[1..] {
                if matches!(&result, Err(InferenceError::Model(failure)) if failure.recoverable) {
                    result = attempt(share);
                }
            }
            result
        };
        for round in Vec::from_iter(runs(0..count, AT_ONCE)).chunks(ranks::available()) {
            let pushed = ranks::share_each(round.len(), |index| push(round[index].clone()))?;
            for (some, (share, found)) in round.iter().zip(pushed) {
                extrapolated += if share < 1.0 { some.len() } else { 0 };
                for (row, (values, centre)) in values.iter_mut().zip(&at_mean.values).enumerate() {
                    values.extend(found.columns().map(|sample| centre + (sample[row] - centre) / share));
                }
                (self.progress)(some.end, count);
            }
        }
        if extrapolated > 0 {
            (self.notes)(format!(
                "{extrapolated} of {count} samples have contrasts in k beyond the solver; their predictions are extrapolated from milder ones"
            ));
        }
        Ok(values)
    }

    /// The config with a scenario's experiment and wells, and the points that belong to it.
    fn narrowed(&mut self, scenario: &Scenario) -> Result<(Config, Observations)> {
        let mut config = self.outcome.problem.config.clone();
        let mut points = scenario.points.clone();
        if let Some(name) = &scenario.experiment {
            let chosen = placement::experiment_named(&config, name)
                .map_err(|problem| Error::Input(format!("--experiment: {problem}")))?;
            points.sites.retain(|site| {
                placement::experiment_named(&config, &site.experiment).is_ok_and(|own| own == chosen)
                    || site.experiment.is_empty()
            });
            config.experiments = vec![config.experiments.swap_remove(chosen)];
        }
        if !scenario.wells.is_empty() {
            if config.experiments.len() > 1 {
                return Err(Error::Input(
                    "--well replaces the wells of one experiment; choose it with --experiment".into(),
                ));
            }
            let well = |numbers: &Vec<f64>| {
                let (&rate, position) = numbers.split_last()?;
                Some(WellConfig {
                    name: String::new(),
                    position: Located { value: position.to_vec(), name: "--well, before its rate".into() },
                    control: Control::Rate(vec![[0.0, rate]]),
                    radius: None,
                    screen: None,
                })
            };
            config.experiments[0].wells = scenario.wells.iter().filter_map(well).collect();
            Setting { config: &config, ..self.outcome.problem.setting() }
                .describe(Placement::Strict(self.notes))?;
        }
        Ok((config, points))
    }

    /// Flow predictions, by pushing posterior samples through the solver.
    pub fn predictions(&mut self, scenario: &Scenario) -> Result<Vec<Answer>> {
        let problem = &self.outcome.problem;
        problem.config.require_flow("--predict, or --flux,")?;
        let (config, mut points) = self.narrowed(scenario)?;
        let setting = Setting { config: &config, ..problem.setting() };
        if !scenario.times.is_empty() && !config.is_transient() {
            return Err(Error::Input("--time: this result is of a steady flow; leave it out".into()));
        }
        let times: Vec<Option<f64>> = if scenario.times.is_empty() {
            vec![None]
        } else {
            scenario.times.iter().copied().map(Some).collect()
        };
        let at_times = |site: Site| -> Vec<Site> {
            if site.time.is_some() {
                vec![site]
            } else {
                times.iter().map(|&time| Site { time, ..site.clone() }).collect()
            }
        };
        points.sites = points.sites.into_iter().flat_map(at_times).collect();
        let is_untimed = points.sites.iter().any(|site| site.time.is_none())
            || !scenario.boundaries.is_empty() && scenario.times.is_empty();
        if config.is_transient() && is_untimed {
            return Err(Error::Input("the flow is transient; give --time, or a column `time`. A time of 0 gives the flow before pumping".into()));
        }

        let has_drawdowns = problem.observations.has(|quantity| quantity == Quantity::Drawdown);
        let table = placement::measure_everywhere(
            &config,
            &points,
            &placement::flow_quantities(&config, problem.space.dim(), has_drawdowns),
        );
        let mut sensors = setting.sensors(&table, Placement::Strict(self.notes))?;
        let in_experiment = |name: &str, experiment: &str| {
            if experiment.is_empty() { name.to_owned() } else { format!("{name} in {experiment}") }
        };
        let label = |row: usize| match (table.measurements[row].quantity, table.site_of(row)) {
            (Quantity::Flux, site) => (
                "flux",
                in_experiment(
                    if site.boundary.is_empty() { &site.well } else { &site.boundary },
                    &site.experiment,
                ),
                None,
            ),
            (quantity, site) => (quantity.column(), site.experiment.clone(), Some(site.position)),
        };
        let mut labels: Vec<_> = (0..sensors.len()).map(label).collect();
        sensors.extend(fluxes(setting, &scenario.boundaries, &times)?);
        for boundary in &scenario.boundaries {
            for given in &config.experiments {
                labels.extend(times.iter().map(|_| ("flux", in_experiment(boundary, &given.name), None)));
            }
        }
        let duration = well_field::duration(&config, sensors.iter().filter_map(|sensor| sensor.time));
        verdict::far_boundary(self.outcome, duration).into_iter().for_each(&mut *self.notes);

        let model = setting.model_with(&sensors, None)?;
        let estimate = &self.outcome.fit.estimate;
        let at_mean = model.linearise(&estimate.mean, ACCURACY)?;
        let mut values = self.push_samples(&model, &at_mean)?;
        let elsewhere = |setting: Setting| {
            Ok([setting.sensors(&table, Placement::Nearest)?, fluxes(setting, &scenario.boundaries, &times)?]
                .concat())
        };
        let of_mesh =
            problem.prediction_variances(setting, &elsewhere, estimate, &at_mean.values, ACCURACY)?;
        for (row, (values, variance)) in values.iter_mut().zip(of_mesh.unwrap_or_default()).enumerate() {
            let stream = Stream { iteration: 1, ..Stream::new(config.seed, Purpose::Detail) };
            let errors = stream.normals(values.len(), row..row + 1);
            linalg::add_scaled(values, variance.sqrt(), errors.values());
        }
        let answer = |(((quantity, name, position), values), sensor): (((&str, String, _), _), &Sensor)| {
            Answer { time: sensor.time, ..Answer::of_samples(quantity, &name, position, values, self.level) }
        };
        Ok(labels.into_iter().zip(values).zip(&sensors).map(answer).collect())
    }
}
