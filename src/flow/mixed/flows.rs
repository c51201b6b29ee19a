//! The flows through one batch of fields, their adjoint and linearised solves, and the passage to and from user units.

use std::sync::{Arc, OnceLock};

use super::exact::{self, Exact};
use super::loads::Loads;
use super::operator::Operator;
use super::preconditioner::Preconditioner;
use super::setup::Setup;
use super::solver;
use super::state::State;
use crate::flow::NodalFlow;
use crate::linalg::node::{Node, Real};
use crate::linalg::sparse::{self, entries};
use crate::linalg::{Batch, Lanes, Mat, SolveError, parallel};
use crate::{ranks, timing};

/// [`Flows`] of either precision.
pub trait AnyFlows: Sync {
    /// Returns the gradients and the number of solves.
    fn pull_back(&self, weights: &Batch, tolerance: f64) -> Result<(Batch, usize), SolveError>;
    fn push_forward(&self, directions: &Batch, tolerance: f64) -> Result<Batch, SolveError>;
    /// The flow of one experiment through the first field.
    fn nodal_flow(&self, experiment: usize) -> NodalFlow;
}

/// A state of order one, and for each lane the velocity that one stands for.
struct Scaled<T> {
    state: State<T>,
    scale: Lanes,
}

pub struct Flows<T> {
    setup: Arc<Setup>,
    operator: Operator<T>,
    preconditioner: Arc<Preconditioner<T>>,
    /// Made once an iterative solve has failed.
    exact: OnceLock<Exact>,
    /// Whether that was a forward solve. Otherwise each solve iterates first, so that none depends on the order in which
    /// the threads reach them.
    skips_iteration: bool,
    /// One for each experiment, once they have been solved.
    flows: Vec<Scaled<T>>,
}

impl<T: Real> Flows<T> {
    pub fn new(setup: Arc<Setup>, operator: Operator<T>, preconditioner: Arc<Preconditioner<T>>) -> Self {
        Self {
            setup,
            operator,
            preconditioner,
            exact: OnceLock::new(),
            skips_iteration: false,
            flows: Vec::new(),
        }
    }

    /// Solves every experiment, and writes what its sensors read. Returns the most iterations that one took.
    pub fn solve_all(
        &mut self,
        starts: &[Vec<f64>],
        tolerance: f64,
        readings: &mut Batch,
    ) -> Result<usize, SolveError> {
        let solved = ranks::share_each(self.setup.loads.len(), |experiment| -> Result<_, SolveError> {
            let start = starts.get(experiment).map(|flat| {
                let mut start = self.operator.blank();
                start.fill(flat, Lanes::splat(1.0));
                start
            });
            let (flow, iterations) =
                self.solve(&self.forward_load(&self.setup.loads[experiment]), start, tolerance)?;
            self.skips_iteration = self.exact.get().is_some();
            Ok(((flow.state, flow.scale), (iterations, self.skips_iteration)))
        })?;
        let mut most = 0;
        for (experiment, ((state, scale), (iterations, was_exact))) in solved.into_iter().enumerate() {
            let flow = Scaled { state, scale };
            self.write(
                experiment,
                self.observe(experiment, &flow, self.setup.loads[experiment].datum),
                readings,
            );
            self.flows.push(flow);
            most = most.max(iterations);
            if was_exact && !self.skips_iteration {
                self.exact = Exact::new(&self.operator, &self.setup.pressure_faces)?.into();
                self.skips_iteration = true;
            }
        }
        Ok(most)
    }

    /// For each experiment, a weighted sum of the lanes, to start later solves from.
    pub fn blends(&self, weights: Lanes) -> Vec<Vec<f64>> {
        self.flows.iter().map(|flow| flow.state.blend(weights)).collect()
    }

    /// The user's pressure that one unit of the operator's stands for, at unit velocity.
    fn pressure_unit(&self) -> Lanes {
        Lanes::splat(self.operator.geometry.length).over(self.operator.permeability)
    }

    fn solve(
        &self,
        rhs: &Scaled<T>,
        start: Option<State<T>>,
        tolerance: f64,
    ) -> Result<(Scaled<T>, usize), SolveError> {
        if !rhs.scale.is_finite() {
            return Err(SolveError::NotFinite);
        }
        let exactly = |exact: &Exact| {
            Ok((Scaled { state: exact.solve(&self.operator, &rhs.state), scale: rhs.scale }, 1))
        };
        if let Some(exact) = self.exact.get().filter(|_| self.skips_iteration) {
            return exactly(exact);
        }
        match solver::solve(&self.operator, &self.preconditioner, &rhs.state, start, tolerance) {
            Err(SolveError::NotConverged { .. })
                if self.preconditioner.laplacian.is_exact() && exact::is_affordable(&self.setup.space) =>
            {
                if let Some(exact) = self.exact.get() {
                    return exactly(exact);
                }
                let exact = Exact::new(&self.operator, &self.setup.pressure_faces)?;
                exactly(self.exact.get_or_init(|| exact))
            }
            outcome => outcome.map(|(state, iterations)| (Scaled { state, scale: rhs.scale }, iterations)),
        }
    }

    /// A right-hand side of order one from entries in the operator's units.
    fn right_hand_side(
        &self,
        momentum: impl Iterator<Item = (usize, Lanes)> + Clone,
        mut balance: Batch,
    ) -> Scaled<T> {
        let size = |value: Lanes| value.map(f64::abs);
        let scale =
            momentum.clone().map(|entry| size(entry.1)).sum::<Lanes>() + balance.sum(|_, value| size(value));
        let unit = Lanes::splat(1.0).over(scale);
        let mut state = self.operator.blank();
        state.update_velocity(|_, node| *node = Node::default());
        momentum.for_each(|(column, value)| state.add_to_component(column, value * unit));
        balance.update(|_, value| value * unit);
        state.pressure = balance;
        Scaled { state, scale }
    }

    fn forward_load(&self, loads: &Loads) -> Scaled<T> {
        let volume = self.operator.weight_unit();
        let length = self.operator.geometry.length;
        let momentum = loads
            .momentum
            .iter()
            .map(|&(column, value)| (column, self.operator.permeability * (value * volume)));
        let balance = |i: usize| Lanes::splat(loads.balance[i] * volume * length);
        self.right_hand_side(momentum, Batch::from_rows(loads.balance.len(), Batch::MAX_WIDTH, balance))
    }

    /// The transpose of [`Flows::observe`].
    fn adjoint_load(&self, rows: &[usize], weights: &Batch) -> Scaled<T> {
        let sensors = &self.setup.sensors;
        let mask = weights.mask();
        let unit = self.pressure_unit();
        let spread = |matrix| {
            rows.iter().flat_map(move |&row| {
                entries(matrix, row).map(move |(j, a)| (j as usize, weights.values[row] * mask * a))
            })
        };
        let mut balance = Batch::zeros(self.setup.space.vertex_count(), Batch::MAX_WIDTH);
        spread(&sensors.pressure).for_each(|(vertex, value)| balance.values[vertex] += value * unit);
        self.right_hand_side(spread(&sensors.velocity), balance)
    }

    /// What one experiment's sensors read of a flow.
    fn observe(&self, experiment: usize, flow: &Scaled<T>, datum: f64) -> Vec<Lanes> {
        let sensors = &self.setup.sensors;
        let unit = self.pressure_unit() * flow.scale;
        let state = &flow.state;
        let read = |row: usize| {
            let velocity =
                entries(&sensors.velocity, row).map(|(j, a)| state.component(j as usize) * flow.scale * a);
            let pressure = entries(&sensors.pressure, row);
            velocity
                .chain(
                    pressure
                        .map(|(j, a)| (state.pressure.values[j as usize] * unit + Lanes::splat(datum)) * a),
                )
                .sum()
        };
        let rows = &sensors.of_experiment[experiment];
        parallel::map(rows.len(), |i| read(rows[i]))
    }

    fn write(&self, experiment: usize, values: Vec<Lanes>, readings: &mut Batch) {
        let rows = &self.setup.sensors.of_experiment[experiment];
        rows.iter().zip(values).for_each(|(&row, value)| readings.values[row] = value);
    }
}

impl<T: Real> AnyFlows for Flows<T> {
    fn pull_back(&self, weights: &Batch, tolerance: f64) -> Result<(Batch, usize), SolveError> {
        let _timer = timing::parallel("loads and sensors");
        let mut gradients = sparse::multiply(&self.setup.sensors.field_transposed, weights);
        let rows = &self.setup.sensors.of_experiment;
        let loaded_lanes = |experiment: usize| {
            let is_loaded =
                |&lane: &usize| rows[experiment].iter().any(|&row| weights.values[row][lane] != 0.0);
            (0..weights.width()).filter(is_loaded).count()
        };
        let loaded: Vec<usize> = (0..rows.len()).filter(|&experiment| loaded_lanes(experiment) > 0).collect();
        let gradient = |experiment: usize| -> Result<Batch, SolveError> {
            let flow = &self.flows[experiment];
            let (adjoint, _) = self.solve(&self.adjoint_load(&rows[experiment], weights), None, tolerance)?;
            let product = self.operator.sensitivity(&adjoint.state.velocity, &flow.state.velocity);
            let scale = adjoint.scale * flow.scale;
            let nodes = &product.velocity;
            Ok(Batch::from_rows(nodes.len(), weights.width(), |i| nodes[i].component_sums() * scale))
        };
        for round in loaded.chunks(ranks::available()) {
            for part in ranks::share_each(round.len(), |index| gradient(round[index]))? {
                gradients.update(|i, value| value + part.values[i]);
            }
        }
        Ok((gradients, loaded.into_iter().map(loaded_lanes).sum()))
    }

    fn push_forward(&self, directions: &Batch, tolerance: f64) -> Result<Batch, SolveError> {
        let _timer = timing::parallel("loads and sensors");
        let mut changes = sparse::multiply(&self.setup.sensors.field, directions);
        let size = (directions.dot(directions) * directions.mask())
            .map(|square| (square / directions.rows() as f64).sqrt());
        let unit = Lanes::splat(1.0).over(size);
        let mut spread = self.operator.blank();
        spread.update_velocity(|i, node| {
            let values = T::of_lanes(directions.values[i] * unit);
            *node = Node(std::array::from_fn(|slot| values[slot / 4]));
        });
        let observed = ranks::share_each(self.flows.len(), |experiment| -> Result<_, SolveError> {
            let flow = &self.flows[experiment];
            let state = self.operator.sensitivity(&spread.velocity, &flow.state.velocity);
            let (change, _) = self.solve(&Scaled { state, scale: flow.scale * size }, None, tolerance)?;
            Ok(self.observe(experiment, &change, 0.0))
        })?;
        for (experiment, values) in observed.into_iter().enumerate() {
            self.write(experiment, values, &mut changes);
        }
        Ok(changes)
    }

    fn nodal_flow(&self, experiment: usize) -> NodalFlow {
        let (flow, space) = (&self.flows[experiment], &self.setup.space);
        let flat = flow.state.blend(Lanes([flow.scale[0], 0.0, 0.0, 0.0]));
        let (velocity, pressure) = flat.split_at(3 * space.node_count());
        let unit = self.pressure_unit()[0];
        let datum = self.setup.loads[experiment].datum;
        let at_nodes = space.transfer().interpolated(&Mat::of(pressure), space.node_count());
        let pressure = at_nodes.map(|_, _, value| value * unit + datum).into_values();
        NodalFlow { velocity: velocity.as_chunks().0.to_vec(), pressure }
    }
}
