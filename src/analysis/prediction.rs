//! Predictions of the flow under a stored posterior.

use super::answer::Answer;
use super::query::Inquiry;
use crate::config::{Located, WellConfig};
use crate::flow::{Probe, Sensor};
use crate::io::observations::{Observations, Quantity};
use crate::linalg::Batch;
use crate::model::{Accuracy, Model, Solver};
use crate::problem::placement::{self, Placement};
use crate::problem::{Error, Result};

const ACCURACY: Accuracy = Accuracy::uniform(1e-4);

/// What to predict, and under which wells.
pub struct Scenario {
    pub points: Observations,
    pub boundaries: Vec<String>,
    /// Only this experiment, rather than all.
    pub experiment: Option<String>,
    /// If there are any, they replace every well. Each is a position followed by a rate.
    pub wells: Vec<Vec<f64>>,
}

impl Inquiry<'_> {
    /// Flow predictions, by pushing posterior samples through the solver.
    pub fn predictions(&mut self, scenario: &Scenario) -> Result<Vec<Answer>> {
        let space = self.outcome.problem.space.clone();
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
                    position: Located { value: position.to_vec(), name: "--well, before its rate".into() },
                    rate,
                })
            };
            config.experiments[0].wells = scenario.wells.iter().filter_map(well).collect();
            placement::experiments(&config, &space, Placement::Strict(self.notes))?;
        }
        let table = placement::measure_everywhere(
            &config,
            &points,
            &Quantity::all(space.dim()).filter(|&quantity| quantity != Quantity::LogK).collect::<Vec<_>>(),
        );
        let mut sensors = placement::sensors(&config, &space.mesh, &table, Placement::Strict(self.notes))?;
        let site = |index: usize| &table.sites[table.measurements[index].site];
        let mut labels: Vec<_> = (0..sensors.len())
            .map(|i| {
                (table.measurements[i].quantity.column(), site(i).experiment.clone(), Some(site(i).position))
            })
            .collect();
        for boundary in &scenario.boundaries {
            let faces = placement::boundary_faces(&space.mesh, boundary, "--flux")?;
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
        let model = placement::model_with(&config, &space, &sensors)?;
        model.focus(&self.outcome.fit.estimate.mean);
        let samples = self.outcome.samples(config.seed, 0, self.samples, self.progress)?;
        let mut values = vec![Vec::new(); sensors.len()];
        for fields in samples.chunks(space.node_count()).collect::<Vec<_>>().chunks(Batch::MAX_WIDTH) {
            let predictions = model.predict(&Batch::from_columns(fields), ACCURACY)?.values;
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
