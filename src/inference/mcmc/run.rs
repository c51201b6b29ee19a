//! Runs the chains from the Laplace approximation, and sums up their draws.

use std::borrow::Cow;

use super::chains::Iterate;
use super::landscape::Landscape;
use super::mixing::Mixing;
use super::samples::Samples;
use super::state::{Chains, State};
use super::straight::Straight;
use crate::inference::journal::{Progress, Stage};
use crate::inference::linearised::data_space::{Kernel, Linear, Rows, Walk};
use crate::inference::linearised::predict_afresh;
use crate::inference::posterior::statistics::{Statistics, Tally};
use crate::inference::target::hyperprior;
use crate::inference::target::side_by_side::NARROW;
use crate::inference::{Covariance, Estimate, Event, Fit, Form, Journal, Parameters, Result, Stop, Target};
use crate::linalg::chains::diagnose;
use crate::linalg::{self, Mat, parallel, runs};
use crate::model::{Accuracy, BlindSquares, Hyper, Shape, tasks};

/// Every draw is kept, and the Jacobian is formed.
pub const MAX_UNKNOWNS: usize = 30_000;
/// Beyond this many measurements, the chains follow a sketch: of this many rows for each informed
/// direction and this many more, up to the same limit.
const EXACT_ROWS: usize = 1_500;
const SKETCH_FACTOR: f64 = 3.0;
const SKETCH_MARGIN: usize = 64;
/// A prediction's tolerance as a share of the data's relative noise, and its bounds. The error of the gradient
/// costs acceptance only, not exactness.
const PREDICTION_SHARE: f64 = 5e-4;
const TIGHTEST_PREDICTION: f64 = 1e-11;
const LOOSEST_PREDICTION: f64 = 5e-5;
const GRADIENT_FACTOR: f64 = 20.0;
/// The sweeps of the linearised posterior between the hyperparameters that the chains start from.
const START_SWEEPS: usize = 10;
/// The draws behind the blind share.
const BLIND_DRAWS: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub chains: usize,
    /// The iterations of each chain that tune it and are dropped, and those that are kept.
    pub warmup: usize,
    pub draws: usize,
}

fn landscape<'a>(target: &Target<'a>, centre: &Estimate) -> Result<Landscape<'a>> {
    let prediction = predict_afresh(target, &centre.mean, &centre.hyper)?;
    let rows = if target.data.fitted_rows().count() <= EXACT_ROWS {
        Rows::exact(target, &centre.mean, &prediction)?
    } else {
        let count =
            (SKETCH_FACTOR * centre.effective_parameters.iter().sum::<f64>()) as usize + SKETCH_MARGIN;
        Rows::sketch(
            target,
            &centre.mean,
            &prediction,
            &centre.hyper,
            count.min(EXACT_ROWS).min(target.dimension()),
        )?
    };
    let tolerance = (PREDICTION_SHARE * target.data.relative_noise(centre.hyper.noise()))
        .clamp(TIGHTEST_PREDICTION, LOOSEST_PREDICTION);
    Ok(Landscape {
        target: *target,
        linear: Linear::new(target, rows)?,
        walk: Walk::new(target, centre, 1),
        centre: centre.mean.clone(),
        straight: Straight::new(target, &*prediction.linearisation)?,
        accuracy: Accuracy { predictions: tolerance, derivatives: GRADIENT_FACTOR * tolerance },
    })
}

/// Runs the iterations that remain.
pub fn run(
    target: &Target,
    centre: Estimate,
    settings: &Settings,
    kept: usize,
    journal: &mut Journal,
) -> Result<Fit> {
    let saved = journal.take_up(target);
    let memory = target.solver.memory();
    let landscape = landscape(target, &centre)?;
    let mut state = match saved {
        Some(Stage::Chains(state)) => {
            target.solver.recall(&memory);
            journal.forget_solves(target);
            state.into_owned()
        }
        _ => State::new(&landscape, centre, settings)?,
    };
    let mut kernels: Vec<Vec<Kernel>> = state.groups.iter().map(|_| Vec::new()).collect();
    journal.report(target, Event::Ready, None)?;
    let total = settings.warmup + settings.draws;
    while state.iterations < total {
        let advanced = state.advance(&landscape, &mut kernels, settings);
        let stage = Stage::Chains(Cow::Borrowed(&state));
        let (estimate, predictive_residual) =
            advanced.map_err(|error| journal.abandon(target, stage.clone(), error))?;
        let remaining = Some(total - state.iterations);
        journal.record(
            target,
            Progress { estimate: &estimate, elbo: f64::NAN, predictive_residual, remaining },
            stage,
        )?;
    }
    journal.report(target, Event::Milestone, Some(Stage::Chains(Cow::Borrowed(&state))))?;
    state.finish(target, settings, kept)
}

/// The geometric mean of each precision, at the range of the grid that is nearest to the mean one.
fn typical(hypers: &[Hyper]) -> Hyper {
    let mean = |value: &dyn Fn(&Hyper) -> f64| hypers.iter().map(value).sum::<f64>() / hypers.len() as f64;
    let geometric = |value: &dyn Fn(&Hyper) -> f64| {
        value(&hypers[0]) * mean(&|hyper| (value(hyper) / value(&hypers[0])).ln()).exp()
    };
    let noise: Vec<f64> =
        (0..hypers[0].noise().len()).map(|group| geometric(&|hyper| hyper.noise()[group])).collect();
    let range = mean(&|hyper| hyper.shape().range.into()).round() as i32;
    Hyper::new(Shape { range }, geometric(&Hyper::prior), &noise)
}

impl State {
    /// The chains start apart, at draws of the linearised posterior's hyperparameters.
    fn new(landscape: &Landscape, centre: Estimate, settings: &Settings) -> Result<Self> {
        let Landscape { target, linear, walk, .. } = landscape;
        let is_sketch = target.data.fitted_rows().count() > EXACT_ROWS;
        // A sketch knows too little of the hyperparameters to lead them away from their mode.
        let log_density = |hyper: &Hyper| match is_sketch {
            true => Ok(if *hyper == centre.hyper { 0.0 } else { f64::NEG_INFINITY }),
            false => linear.log_posterior_at(hyper),
        };
        let states = walk.run(&centre.hyper, START_SWEEPS * settings.chains, &log_density)?;
        let starts: Vec<Hyper> = states.into_iter().rev().step_by(START_SWEEPS).collect();
        let groups =
            runs(0..settings.chains, NARROW).map(|some| Chains::new(landscape, some.start, &starts[some]));
        Ok(Self {
            groups: groups.collect::<Result<_>>()?,
            centre,
            iterations: 0,
            divergences: 0,
            samples: Samples::new(target.dimension()),
            hypers: Vec::new(),
            field_sums: vec![0.0; target.dimension()],
            residual_sums: vec![0.0; target.data.values.len()],
            residual_squares: vec![0.0; target.data.values.len()],
        })
    }

    /// One iteration of every chain. Returns the mean so far with the chains' present hyperparameters, and their ε_pred.
    fn advance<'a>(
        &mut self,
        landscape: &Landscape<'a>,
        kernels: &mut [Vec<Kernel<'a>>],
        settings: &Settings,
    ) -> Result<(Estimate, f64)> {
        let data = landscape.target.data;
        let iteration = self.iterations + 1;
        let is_tuning = iteration <= settings.warmup;
        let advanced = tasks::predicting(landscape.target.solver, self.groups.len(), |group| {
            self.groups[group].clone().advanced(landscape, &mut kernels[group], iteration, is_tuning)
        })?;
        let mut mean_residuals = vec![0.0; data.values.len()];
        for (group, Iterate { chains, fields, predictions, divergences }) in advanced.into_iter().enumerate()
        {
            let residuals = predictions.scaled(-1.0).shifted(1.0, &data.values);
            let sums = residuals.row_sums();
            linalg::add_scaled(&mut mean_residuals, (settings.chains as f64).recip(), &sums);
            if !is_tuning {
                self.samples.push(&fields);
                self.hypers.extend_from_slice(&chains.hypers);
                self.divergences += divergences;
                linalg::add_scaled(&mut self.field_sums, 1.0, &fields.row_sums());
                linalg::add_scaled(&mut self.residual_sums, 1.0, &sums);
                residuals.add_squares_to(&mut self.residual_squares);
            }
            self.groups[group] = chains;
        }
        self.iterations = iteration;
        let mean = if is_tuning { self.centre.mean.clone() } else { self.average(&self.field_sums) };
        let hypers: Vec<Hyper> = self.groups.iter().flat_map(|chains| chains.hypers.clone()).collect();
        Ok((Estimate::start(mean, typical(&hypers)), data.relative_residual(&mean_residuals)))
    }

    fn average(&self, sums: &[f64]) -> Vec<f64> {
        sums.iter().map(|sum| sum / self.samples.count() as f64).collect()
    }

    /// The mean and the variance of a learned constant, over its conditional posterior at each draw.
    fn constant(&self, target: &Target) -> Result<Option<(f64, f64)>> {
        const DRAWS: usize = 400;

        let mut means = Vec::new();
        let mut variances = Vec::new();
        for (index, hyper) in self.hypers.iter().enumerate().step_by((self.hypers.len() / DRAWS) | 1) {
            let Some((weights, variance)) = target.density(hyper)?.constant() else { return Ok(None) };
            means.push(weights.dots(&target.centred(Mat::of(self.samples.field(index))))[0]);
            variances.push(variance);
        }
        let spread = if means.len() > 1 { linalg::standard_deviation(&means) } else { 0.0 };
        Ok(Some((linalg::mean(&means), linalg::mean(&variances) + spread * spread)))
    }

    fn finish(self, target: &Target, settings: &Settings, kept: usize) -> Result<Fit> {
        let Self { samples, hypers, .. } = &self;
        let chains = settings.chains;
        let unknowns = target.unknowns();
        let nodes = parallel::map(unknowns.nodes, |node| {
            let values = samples.log_k_at(unknowns, node);
            (linalg::standard_deviation(&values), diagnose(&values, chains))
        });
        let mut traces: Vec<Vec<f64>> = hyperprior::learned(target)
            .iter()
            .map(|&precision| hypers.iter().map(|hyper| hyper.logarithm(precision)).collect())
            .collect();
        traces.extend(
            target
                .priors
                .learns_range()
                .then(|| hypers.iter().map(|hyper| hyper.shape().range.into()).collect()),
        );
        traces.extend(unknowns.indexed().map(|(index, _)| samples.weighted(&[index as u32], &[1.0])));
        let all: Vec<(f64, f64)> = nodes
            .iter()
            .map(|node| node.1)
            .chain(traces.iter().map(|trace| diagnose(trace, chains)))
            .collect();
        let mixing = Mixing {
            chains,
            draws: samples.count() / chains,
            r_hat: linalg::range(all.iter().map(|(r_hat, _)| *r_hat)).1,
            effective_samples: linalg::range(all.iter().map(|(_, effective)| *effective)).0,
            divergences: self.divergences,
        };
        let mean = self.average(&self.field_sums);
        let draws = samples.about(&mean).draw(Tally::stream(target), 0..kept)?.shifted(1.0, &mean);
        let residuals = self.average(&self.residual_sums);
        let squares = self.average(&self.residual_squares);
        let some = samples.about(&mean).draw(Tally::stream(target), 0..samples.count().min(BLIND_DRAWS))?;
        let mut blind = BlindSquares::default();
        blind.add(target.blind, unknowns, &some)?;
        let statistics = Statistics {
            blind_share: blind.share(),
            mean: unknowns.log_k_of(&mean),
            std: nodes.iter().map(|node| node.0).collect(),
            std_error: (nodes.iter().map(|(_, (_, effective))| 0.5 / effective).sum::<f64>()
                / nodes.len() as f64)
                .sqrt(),
            draws: samples.count(),
            samples: unknowns.log_k(&draws).into_values(),
            predictions: linalg::difference(&target.data.values, &residuals),
            predictive_variances: squares
                .iter()
                .zip(&residuals)
                .map(|(square, mean)| (square - mean * mean).max(0.0))
                .collect(),
        };
        let constant = self.constant(target)?;
        let stop = if mixing.is_good() { Stop::Converged } else { Stop::Limit };
        let estimate = Estimate { mean, hyper: typical(hypers), stop, ..self.centre };
        let parameters = Parameters { samples: self.hypers, constant, scalar_variances: Vec::new() };
        Ok(Fit { estimate, form: Form::Chains(self.samples, mixing), parameters, statistics })
    }
}
