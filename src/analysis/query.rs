//! Questions about the field itself, to a stored posterior.

use super::answer::Answer;

use crate::fem::tensor::gauss_point;
use crate::flow::BadValue;
use crate::formula::Formula;
use crate::io::observations::Observations;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Mat, WIDE, runs};
use crate::mesh::Point;
use crate::problem::flow::placement::Placement;
use crate::problem::{Error, Notes, Progress, Result};
use crate::ranks;
use crate::result::Outcome;

/// A stored result, with how sure and how thorough the answers are to be.
pub struct Inquiry<'a> {
    pub outcome: &'a Outcome<'a>,
    /// The probability within each interval.
    pub level: f64,
    pub samples: usize,
    pub notes: Notes<'a>,
    pub progress: Progress<'a>,
}

impl Inquiry<'_> {
    /// The mean and the standard deviation of each row times the field. They are exact unless there are more
    /// rows than samples, since a row costs as much as a sample.
    fn functionals(&mut self, rows: &Csr) -> Result<Vec<(f64, f64)>> {
        let seed = self.outcome.problem.config.seed;
        let count = rows.rows();
        let means = sparse::product(rows, &Mat::of(&self.outcome.fit.estimate.mean[..])).into_values();
        let posterior = self.outcome.posterior()?;
        let mut variances = vec![0.0; count];
        let is_exact = count <= self.samples;
        if !is_exact {
            (self.notes)(format!(
                "there are more points than --samples, so their standard deviations are estimated from {} samples",
                self.samples
            ));
        }
        let columns = sparse::transpose(rows);
        let total = count.min(self.samples);
        for some in runs(0..total, if is_exact { WIDE } else { WIDE * ranks::available() }) {
            if is_exact {
                let weights = sparse::product(&columns, &Mat::picks(count, &Vec::from_iter(some.clone())));
                variances[some.clone()].copy_from_slice(&weights.dots(&posterior.apply(&weights)?));
            } else {
                let deviations =
                    sparse::product(rows, &posterior.sample(seed, some.clone())?).shifted(-1.0, &means);
                deviations.scaled((total as f64).sqrt().recip()).add_squares_to(&mut variances);
            }
            (self.progress)(some.end, total);
        }
        Ok(means
            .into_iter()
            .zip(variances)
            .map(|(mean, variance)| (mean, variance.max(0.0).sqrt()))
            .collect())
    }

    /// Each row times the unknowns, and the exponential of that. `label` gives a row's name and position, and
    /// `unresolved` the variance that the mesh is too coarse for.
    fn answers(
        &mut self,
        rows: &Csr,
        names: [&str; 2],
        label: &dyn Fn(usize) -> (String, Option<Point>),
        unresolved: &[f64],
    ) -> Result<Vec<Answer>> {
        let level = self.level;
        let chains = self.outcome.chains();
        let moments = if chains.is_some() { Vec::new() } else { self.functionals(rows)? };
        let of_row = |row: usize| {
            let (name, position) = label(row);
            let Some(chains) = chains else {
                let (mean, std) = moments[row];
                let std = std.hypot(unresolved[row].sqrt());
                return Answer::of_field(names, &name, position, mean, std, level);
            };
            let (nodes, weights) = sparse::row(rows, row);
            let values = chains.weighted(nodes, weights);
            let exponentials = values.iter().map(|value| value.exp()).collect();
            [(names[0], values), (names[1], exponentials)]
                .map(|(quantity, values)| Answer::of_samples(quantity, &name, position, values, level))
        };
        Ok((0..rows.rows()).flat_map(of_row).collect())
    }

    /// log k and k at points.
    pub fn field_at(&mut self, points: &Observations) -> Result<Vec<Answer>> {
        let mesh = &self.outcome.problem.space.mesh;
        let problem = &self.outcome.problem;
        let unknowns = &*problem.unknowns;
        let locations = Placement::Strict(self.notes).locate_sites(mesh, points)?;
        let rows = sparse::from_rows((locations.len(), unknowns.count()), |index, row| {
            row.extend(unknowns.in_cell(locations[index].cell, locations[index].weights(mesh)));
        });
        let at_nodes = problem.unresolved_variances(&self.outcome.fit.estimate);
        let in_middle = |cell: usize| at_nodes[mesh.cell(cell)[mesh.nodes_per_cell() / 2] as usize];
        let unresolved: Vec<f64> = locations.iter().map(|location| in_middle(location.cell)).collect();
        self.answers(
            &rows,
            ["log_k", "k"],
            &|row| (String::new(), Some(points.sites[row].position)),
            &unresolved,
        )
    }

    /// The volume average of log k, and the geometric mean of k, where each formula is not zero.
    pub fn region_averages(&mut self, formulas: &[String]) -> Result<Vec<Answer>> {
        let space = &self.outcome.problem.space;
        let mesh = &space.mesh;
        let count = space.mesh.nodes_per_cell();
        let unknowns = &*self.outcome.problem.unknowns;
        let in_cells = self.outcome.problem.unresolved_in_cells(&self.outcome.fit.estimate);
        // A level that is held takes the domain's own average out of every other.
        let held = f64::from(self.outcome.problem.level.is_held()) / space.weights.iter().sum::<f64>();
        // The weight of each unknown, and the variance that the mesh is too coarse for.
        let average = |text: &String| -> Result<(Vec<f64>, f64)> {
            let name = format!("--region '{text}'");
            let formula = Formula::parse(text).map_err(|error| Error::at(&name, error, ""))?;
            if mesh.is_upright && formula.uses_z() {
                return Err(Error::Input(format!("{name}: {}", crate::problem::UPRIGHT_FORMULA)));
            }
            let inside = |(point, weight): (usize, &f64)| {
                let position = mesh.position(point / count, gauss_point(mesh.dim, point % count).0);
                Ok(weight * f64::from(BadValue::evaluate(&formula, &name, position, mesh.dim)? != 0.0))
            };
            let weights: Vec<f64> = space.weights.iter().enumerate().map(inside).collect::<Result<_>>()?;
            match weights.iter().sum::<f64>() {
                0.0 => Err(Error::Input(format!(
                    "{name} holds nowhere in the mesh; widen it, and check its units"
                ))),
                volume => {
                    let mut sums = unknowns.with_guesses(&space.integrals(&weights));
                    let mut unresolved = 0.0;
                    for (cell, weights) in weights.chunks(count).enumerate() {
                        let inside: f64 = weights.iter().sum();
                        unknowns.offset_in(cell).into_iter().for_each(|index| sums[index as usize] += inside);
                        let whole: f64 = space.of_cell(&space.weights, cell).iter().sum();
                        unresolved += (inside / volume - held * whole).powi(2) * in_cells[cell];
                    }
                    Ok((sums.into_iter().map(|weight| weight / volume).collect(), unresolved))
                }
            }
        };
        let (averages, unresolved): (Vec<Vec<f64>>, Vec<f64>) =
            formulas.iter().map(average).collect::<Result<_>>()?;
        let rows = sparse::from_rows((formulas.len(), unknowns.count()), |i, row| {
            row.extend((0..).zip(averages[i].iter().copied()).filter(|e| e.1 != 0.0))
        });
        self.answers(
            &rows,
            ["mean_log_k", "geometric_mean_k"],
            &|row| (formulas[row].clone(), None),
            &unresolved,
        )
    }
}
