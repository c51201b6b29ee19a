//! Questions to a stored posterior.

use super::flow::{self, Placement};
use super::result::Outcome;
use super::{Error, Notes, Progress, Result, memory};
use crate::config::{Located, WellConfig};
use crate::darcy::{NotFinite, Probe, Sensor};
use crate::fem::locate;
use crate::fem::tensor::gauss_point;
use crate::formula::Formula;
use crate::io::observations::{Observations, Quantity};
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{self, Batch, Lanes, normal};
use crate::mesh::Point;
use crate::model::{Accuracy, ForwardModel, Model};

/// One uncertain number.
#[derive(Clone, Debug)]
pub struct Answer {
    pub quantity: String,
    /// The region, the boundary or the experiment.
    pub name: String,
    pub position: Option<Point>,
    pub mean: f64,
    pub std: f64,
    pub lower: f64,
    pub upper: f64,
}

impl Answer {
    /// A normal log k, and the log-normal k that follows from it.
    fn of_field(
        names: [&str; 2],
        name: &str,
        position: Option<Point>,
        mean: f64,
        std: f64,
        level: f64,
    ) -> [Self; 2] {
        let half = normal::quantile(0.5 + level / 2.0) * std;
        let log = Self {
            quantity: names[0].into(),
            name: name.into(),
            position,
            mean,
            std,
            lower: mean - half,
            upper: mean + half,
        };
        let (mean, std) = normal::exponential_moments(mean, std);
        [
            log.clone(),
            Self {
                quantity: names[1].into(),
                mean,
                std,
                lower: log.lower.exp(),
                upper: log.upper.exp(),
                ..log
            },
        ]
    }

    fn of_samples(
        quantity: &str,
        name: &str,
        position: Option<Point>,
        mut values: Vec<f64>,
        level: f64,
    ) -> Self {
        values.sort_by(f64::total_cmp);
        let (mean, count) = (linalg::mean(&values), values.len());
        let std = linalg::standard_deviation(&values);
        // The i-th of n sorted values estimates the quantile i/(n + 1).
        let quantile = |share: f64| {
            let rank = (share * (count + 1) as f64 - 1.0).clamp(0.0, (count - 1) as f64);
            values[rank.floor() as usize] * (1.0 - rank.fract()) + values[rank.ceil() as usize] * rank.fract()
        };
        Self {
            quantity: quantity.into(),
            name: name.into(),
            position,
            mean,
            std,
            lower: quantile(0.5 - level / 2.0),
            upper: quantile(0.5 + level / 2.0),
        }
    }
}

/// What to predict, and under which wells.
pub struct Scenario {
    pub points: Observations,
    pub boundaries: Vec<String>,
    /// Only this experiment, rather than all.
    pub experiment: Option<String>,
    /// If there are any, they replace every well. Each is a position followed by a rate.
    pub wells: Vec<Vec<f64>>,
}

/// A stored result, with how sure and how thorough the answers are to be.
pub struct Inquiry<'a> {
    pub outcome: &'a mut Outcome,
    /// The probability within each interval.
    pub level: f64,
    pub samples: usize,
    pub notes: Notes<'a>,
    pub progress: Progress<'a>,
}

impl Outcome {
    /// Samples `first..first + count`, end to end. Those of the run's seed that are stored are not drawn again.
    pub fn samples(&mut self, seed: u64, first: usize, count: usize, progress: Progress) -> Result<Vec<f64>> {
        memory::check_samples(&self.problem.space, count)?;
        let stored = self
            .fit
            .statistics
            .samples
            .chunks(self.fit.estimate.mean.len())
            .filter(|_| seed == self.problem.config.seed);
        let known: Vec<&[f64]> = stored.skip(first).take(count).collect();
        let (mut samples, done) = (known.concat(), known.len());
        if done < count {
            let mut posterior = self.posterior()?;
            for (offset, width) in Batch::split(count - done) {
                samples.extend(posterior.sample(seed, first + done + offset, width)?.columns().flatten());
                progress(done + offset + width, count);
            }
        }
        Ok(samples)
    }

    /// At each node, the probability that k exceeds a threshold.
    pub fn exceedance(&self, threshold: f64) -> Vec<f64> {
        let probability = |(mean, &std): (&f64, &f64)| {
            if std > 0.0 {
                normal::cdf((mean - threshold.ln()) / std)
            } else {
                f64::from(*mean > threshold.ln())
            }
        };
        self.fit.estimate.mean.iter().zip(&self.fit.statistics.std).map(probability).collect()
    }
}

impl Inquiry<'_> {
    /// The mean and the standard deviation of each row times the field. They are exact unless there are more
    /// rows than samples, since a row costs as much as a sample.
    fn functionals(&mut self, rows: &Csr) -> Result<Vec<(f64, f64)>> {
        let (seed, count) = (self.outcome.problem.config.seed, rows.rows());
        let means =
            sparse::multiply(rows, &Batch::from_columns(&[&self.outcome.fit.estimate.mean])).column(0);
        let (mut posterior, mut variances) = (self.outcome.posterior()?, vec![0.0; count]);
        if count <= self.samples {
            let columns = sparse::transpose(rows);
            for (first, width) in Batch::split(count) {
                let weights = sparse::multiply(&columns, &Batch::units(count, first, width));
                variances[first..first + width]
                    .copy_from_slice(&weights.dot(&posterior.apply(&weights)?).0[..width]);
                (self.progress)(first + width, count);
            }
        } else {
            (self.notes)(format!(
                "there are more points than --samples, so their standard deviations are estimated from {} samples",
                self.samples
            ));
            for (first, width) in Batch::split(self.samples) {
                let values = sparse::multiply(rows, &posterior.sample(seed, first, width)?);
                for ((variance, &value), &mean) in variances.iter_mut().zip(&values.values).zip(&means) {
                    let deviation = (value - Lanes::splat(mean)) * values.mask();
                    *variance += (deviation * deviation).total() / self.samples as f64;
                }
                (self.progress)(first + width, self.samples);
            }
        }
        Ok(means
            .into_iter()
            .zip(variances)
            .map(|(mean, variance)| (mean, variance.max(0.0).sqrt()))
            .collect())
    }

    /// log k and k at points.
    pub fn field_at(&mut self, points: &Observations) -> Result<Vec<Answer>> {
        let mesh = &self.outcome.problem.space.mesh;
        let rows = locate::interpolation(mesh, &Placement::Strict(self.notes).locate_sites(mesh, points)?);
        let moments = self.functionals(&rows)?.into_iter().zip(&points.sites);
        Ok(moments
            .flat_map(|((mean, std), site)| {
                Answer::of_field(["log_k", "k"], "", Some(site.position), mean, std, self.level)
            })
            .collect())
    }

    /// The volume average of log k, and the geometric mean of k, where each formula is not zero.
    pub fn region_averages(&mut self, formulas: &[String]) -> Result<Vec<Answer>> {
        let space = &self.outcome.problem.space;
        let (mesh, count) = (&space.mesh, space.mesh.nodes_per_cell());
        let average = |text: &String| -> Result<Vec<f64>> {
            let name = format!("--region '{text}'");
            let formula = Formula::parse(text).map_err(|error| Error::Input(format!("{name}: {error}")))?;
            let inside = |(point, weight): (usize, &f64)| {
                let position = mesh.position(point / count, gauss_point(mesh.dim, point % count).0);
                Ok(weight * f64::from(NotFinite::evaluate(&formula, &name, position, mesh.dim)? != 0.0))
            };
            let weights: Vec<f64> = space.weights.iter().enumerate().map(inside).collect::<Result<_>>()?;
            match weights.iter().sum::<f64>() {
                0.0 => Err(Error::Input(format!(
                    "{name} holds nowhere in the mesh; widen it, and check its units"
                ))),
                volume => Ok(space.integrals(&weights).into_iter().map(|weight| weight / volume).collect()),
            }
        };
        let averages: Vec<Vec<f64>> = formulas.iter().map(average).collect::<Result<_>>()?;
        let rows = sparse::from_rows((formulas.len(), mesh.nodes.len()), |i, row| {
            row.extend((0..).zip(averages[i].iter().copied()).filter(|e| e.1 != 0.0))
        });
        let moments = self.functionals(&rows)?.into_iter().zip(formulas);
        Ok(moments
            .flat_map(|((mean, std), text)| {
                Answer::of_field(["mean_log_k", "geometric_mean_k"], text, None, mean, std, self.level)
            })
            .collect())
    }

    /// Flow predictions, by pushing posterior samples through the solver.
    pub fn predictions(&mut self, scenario: &Scenario) -> Result<Vec<Answer>> {
        let (space, mut config) = (self.outcome.problem.space.clone(), self.outcome.problem.config.clone());
        let mut points = scenario.points.clone();
        if let Some(name) = &scenario.experiment {
            let chosen = flow::experiment_named(&config, name)
                .map_err(|problem| Error::Input(format!("--experiment: {problem}")))?;
            points.sites.retain(|site| {
                flow::experiment_named(&config, &site.experiment).is_ok_and(|own| own == chosen)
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
                    position: Located { value: position.to_vec(), name: "--well, before its rate".into() },
                    rate,
                })
            };
            config.experiments[0].wells = scenario.wells.iter().filter_map(well).collect();
            flow::experiments(&config, &space, Placement::Strict(self.notes))?;
        }
        let table = flow::measure_everywhere(
            &config,
            &points,
            &Quantity::all(space.dim()).filter(|&quantity| quantity != Quantity::LogK).collect::<Vec<_>>(),
        );
        let mut sensors = flow::sensors(&config, &space.mesh, &table, Placement::Strict(self.notes))?;
        let site = |index: usize| &table.sites[table.measurements[index].site];
        let mut labels: Vec<_> = (0..sensors.len())
            .map(|i| {
                (table.measurements[i].quantity.column(), site(i).experiment.clone(), Some(site(i).position))
            })
            .collect();
        for boundary in &scenario.boundaries {
            let faces = flow::boundary_faces(&space.mesh, boundary, "--flux")?;
            for (experiment, given) in config.experiments.iter().enumerate() {
                sensors.push(Sensor { probe: Probe::Flux(faces.clone()), experiment });
                labels.push((
                    "flux",
                    if given.name.is_empty() {
                        boundary.clone()
                    } else {
                        format!("{boundary} in {}", given.name)
                    },
                    None,
                ));
            }
        }
        let mut model = flow::model_with(&config, &space, &sensors)?;
        model.set_accuracy(Accuracy::uniform(1e-4));
        model.focus(&self.outcome.fit.estimate.mean);
        let (samples, mut values) = (
            self.outcome.samples(config.seed, 0, self.samples, self.progress)?,
            vec![Vec::new(); sensors.len()],
        );
        for fields in samples.chunks(space.node_count()).collect::<Vec<_>>().chunks(Batch::MAX_WIDTH) {
            let predictions = model.predict(&Batch::from_columns(fields))?;
            values
                .iter_mut()
                .zip(&predictions.values)
                .for_each(|(values, row)| values.extend(&row.0[..fields.len()]));
        }
        Ok(labels
            .into_iter()
            .zip(values)
            .map(|((quantity, name, position), values)| {
                Answer::of_samples(quantity, &name, position, values, self.level)
            })
            .collect())
    }
}
