//! Forward, adjoint and linearised flow solves in one precision, and their passage to and from user units.

use std::sync::Arc;

use rayon::prelude::*;

use super::loads::Loads;
use super::operator::Operator;
use super::preconditioner::Preconditioner;
use super::state::State;
use super::{Memory, NodalFlow, Setup, solver};
use crate::linalg::node::{Node, Real};
use crate::linalg::sparse::{self, entries};
use crate::linalg::{Batch, Lanes, SolveError};
use crate::timing;

/// An [`Engine`] of either precision.
pub(super) trait Flow: Send {
    fn is_double(&self) -> bool;
    /// Has the next prediction rebuild the preconditioner.
    fn expire_preconditioner(&mut self);
    /// Returns the predictions and the most iterations that an experiment took.
    fn predict(
        &mut self,
        fields: &Batch,
        memory: &mut Memory,
        tolerance: f64,
    ) -> Result<(Batch, usize), SolveError>;
    /// Returns the gradients and the number of solves.
    fn pull_back(&self, weights: &Batch, tolerance: f64) -> Result<(Batch, usize), SolveError>;
    fn push_forward(&self, directions: &Batch, tolerance: f64) -> Result<Batch, SolveError>;
    fn nodal_flow(&self, experiment: usize) -> Option<NodalFlow>;
}

/// A state of order one, and for each lane the velocity that one stands for.
struct Scaled<T> {
    state: State<T>,
    scale: Lanes,
}

pub(super) struct Engine<T> {
    setup: Arc<Setup>,
    operator: Operator<T>,
    preconditioner: Option<Preconditioner<T>>,
    expired: bool,
    /// The flow of each experiment through the last fields.
    flows: Vec<Scaled<T>>,
}

impl<T: Real> Engine<T> {
    pub fn new(setup: Arc<Setup>) -> Self {
        let operator = Operator::new(setup.space.clone(), &setup.pressure_faces);
        Self { setup, operator, preconditioner: None, expired: true, flows: Vec::new() }
    }

    /// The user's pressure that one unit of the operator's stands for, at unit velocity.
    fn pressure_unit(&self) -> Lanes {
        Lanes::splat(self.operator.length).over(self.operator.permeability)
    }

    fn solve(
        &self,
        rhs: &Scaled<T>,
        start: Option<State<T>>,
        tolerance: f64,
    ) -> Result<(Scaled<T>, usize), SolveError> {
        let preconditioner =
            self.preconditioner.as_ref().filter(|_| rhs.scale.is_finite()).ok_or(SolveError::NotFinite)?;
        let (state, iterations) =
            solver::solve(&self.operator, preconditioner, &rhs.state, start, tolerance)?;
        Ok((Scaled { state, scale: rhs.scale }, iterations))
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
        let (unit, mut state) = (Lanes::splat(1.0).over(scale), self.operator.blank());
        state.update_velocity(|_, node| *node = Node::default());
        momentum.for_each(|(column, value)| state.add_to_component(column, value * unit));
        balance.update(|_, value| value * unit);
        state.pressure = balance;
        Scaled { state, scale }
    }

    fn forward_load(&self, loads: &Loads) -> Scaled<T> {
        let (volume, length) = (self.operator.weight_unit(), self.operator.length);
        let momentum = loads
            .momentum
            .iter()
            .map(|&(column, value)| (column, self.operator.permeability * (value * volume)));
        let balance = |i: usize| Lanes::splat(loads.balance[i] * volume * length);
        self.right_hand_side(momentum, Batch::from_rows(loads.balance.len(), Batch::MAX_WIDTH, balance))
    }

    /// The transpose of [`Engine::observe`].
    fn adjoint_load(&self, rows: &[usize], weights: &Batch) -> Scaled<T> {
        let (sensors, mask, unit) = (&self.setup.sensors, weights.mask(), self.pressure_unit());
        let spread = |matrix| {
            rows.iter().flat_map(move |&row| {
                entries(matrix, row).map(move |(j, a)| (j as usize, weights.values[row] * mask * a))
            })
        };
        let mut balance = Batch::zeros(self.setup.space.vertex_count(), Batch::MAX_WIDTH);
        spread(&sensors.pressure).for_each(|(vertex, value)| balance.values[vertex] += value * unit);
        self.right_hand_side(spread(&sensors.velocity), balance)
    }

    /// Writes what one experiment's sensors read of a flow.
    fn observe(&self, experiment: usize, flow: &Scaled<T>, datum: f64, readings: &mut Batch) {
        let (sensors, unit, state) = (&self.setup.sensors, self.pressure_unit() * flow.scale, &flow.state);
        let read = |&row: &usize| {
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
        let values: Vec<Lanes> = rows.par_iter().with_min_len(256).map(read).collect();
        rows.iter().zip(values).for_each(|(&row, value)| readings.values[row] = value);
    }
}

impl<T: Real> Flow for Engine<T> {
    fn is_double(&self) -> bool {
        size_of::<T>() == size_of::<f64>()
    }

    fn expire_preconditioner(&mut self) {
        self.expired = true;
    }

    fn predict(
        &mut self,
        fields: &Batch,
        memory: &mut Memory,
        tolerance: f64,
    ) -> Result<(Batch, usize), SolveError> {
        let _timer = timing::parallel("loads and sensors");
        if self.expired {
            let previous = self.preconditioner.as_ref();
            self.preconditioner =
                Some(Preconditioner::new(&self.operator, &memory.centre, memory.direct, previous)?);
            self.expired = false;
        }
        self.flows.clear();
        self.operator.set_fields(fields);
        let (mut predictions, mut most) = (sparse::multiply(&self.setup.sensors.field, fields), 0);
        // A failed solve leaves no warm starts, which could be what made it fail.
        let mut starts = std::mem::take(&mut memory.warm_starts).into_iter();
        let mut next_starts = Vec::new();
        for (experiment, loads) in self.setup.loads.iter().enumerate() {
            let rhs = self.forward_load(loads);
            let start = starts.next().map(|flat| {
                let mut start = self.operator.blank();
                start.fill(&flat, Lanes::splat(1.0));
                start
            });
            let (flow, iterations) = self.solve(&rhs, start, tolerance)?;
            self.observe(experiment, &flow, loads.datum, &mut predictions);
            next_starts.push(flow.state.blend(fields.mask() * (fields.width() as f64).recip()));
            self.flows.push(flow);
            most = most.max(iterations);
        }
        memory.warm_starts = next_starts;
        Ok((predictions, most))
    }

    fn pull_back(&self, weights: &Batch, tolerance: f64) -> Result<(Batch, usize), SolveError> {
        let _timer = timing::parallel("loads and sensors");
        let (mut gradients, mut solves) =
            (sparse::multiply(&self.setup.sensors.field_transposed, weights), 0);
        for (flow, rows) in self.flows.iter().zip(&self.setup.sensors.of_experiment) {
            let loaded = (0..weights.width())
                .filter(|&lane| rows.iter().any(|&row| weights.values[row][lane] != 0.0))
                .count();
            if loaded > 0 {
                let (adjoint, _) = self.solve(&self.adjoint_load(rows, weights), None, tolerance)?;
                let product = self.operator.sensitivity(&adjoint.state.velocity, &flow.state.velocity);
                let (scale, nodes) = (adjoint.scale * flow.scale, &product.velocity);
                gradients.update(|i, value| value + nodes[i].component_sums() * scale);
                solves += loaded;
            }
        }
        Ok((gradients, solves))
    }

    fn push_forward(&self, directions: &Batch, tolerance: f64) -> Result<Batch, SolveError> {
        let _timer = timing::parallel("loads and sensors");
        let mut changes = sparse::multiply(&self.setup.sensors.field, directions);
        let size = (directions.dot(directions) * directions.mask())
            .map(|square| (square / directions.rows() as f64).sqrt());
        let (unit, mut spread) = (Lanes::splat(1.0).over(size), self.operator.blank());
        spread.update_velocity(|i, node| {
            let values = T::of_lanes(directions.values[i] * unit);
            *node = Node(std::array::from_fn(|slot| values[slot / 4]));
        });
        for (experiment, flow) in self.flows.iter().enumerate() {
            let state = self.operator.sensitivity(&spread.velocity, &flow.state.velocity);
            let (change, _) = self.solve(&Scaled { state, scale: flow.scale * size }, None, tolerance)?;
            self.observe(experiment, &change, 0.0, &mut changes);
        }
        Ok(changes)
    }

    fn nodal_flow(&self, experiment: usize) -> Option<NodalFlow> {
        let (flow, space) = (self.flows.get(experiment)?, &self.setup.space);
        let flat = flow.state.blend(Lanes([flow.scale[0], 0.0, 0.0, 0.0]));
        let (velocity, pressure) = flat.split_at(3 * space.node_count());
        let (unit, datum) = (self.pressure_unit()[0], self.setup.loads[experiment].datum);
        let pressure =
            super::at_nodes(space, pressure).into_iter().map(|value| value * unit + datum).collect();
        Some(NodalFlow { velocity: velocity.as_chunks().0.to_vec(), pressure })
    }
}
