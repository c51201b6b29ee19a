//! Rows of the Jacobian by reciprocity: one solve for each reader and system serves every experiment and time.

use std::collections::BTreeMap;

use super::solved::{ROUND, Solved, in_rounds};
use super::system::Forcing;
use crate::fem::Grid;
use crate::linalg::{Batch, LANES, Lanes, Mat, SolveError, WIDE, add_scaled, sparse};

/// The rows that are held at once have about this many values.
const ROUND_VALUES: usize = 4_000_000;
/// They are solved for in wide tasks only if that leaves this many.
const LEAST_TASKS: usize = 8;
/// The matrices that keep a plain flow's rows on the vertices repay their making if each flow has this many readers.
const READERS_A_MATRIX: usize = 16;

/// The flows that a reader reads in each system, each with the index of the value that it finds.
type Readings = BTreeMap<usize, Vec<(usize, u32)>>;
/// Parts of some columns, by their index.
type Parts = BTreeMap<usize, Vec<f64>>;

struct Reciprocity<'s, 'a> {
    solved: &'s Solved<'a>,
    grid: Grid,
    tolerance: f64,
    /// For each elementary value, the columns that depend on it, and how.
    uses: Vec<Vec<(usize, f64)>>,
    /// Of each reader that some column needs.
    wanted: BTreeMap<usize, Readings>,
}

impl<'s, 'a> Reciprocity<'s, 'a> {
    fn new(solved: &'s Solved<'a>, rows: &[usize], grid: Grid, tolerance: f64) -> Self {
        let mut uses = vec![Vec::new(); solved.plan.value_count];
        for (column, &row) in rows.iter().enumerate() {
            for term in &solved.plan.predictions.0[row] {
                term.slopes(&solved.values, |value, slope| uses[value].push((column, slope[0])));
            }
        }
        let mut wanted = BTreeMap::<usize, Readings>::new();
        for (flow, (job, _)) in solved.flows.iter().enumerate() {
            for &(reader, value) in job.readings.iter().filter(|reading| !uses[reading.1 as usize].is_empty())
            {
                wanted.entry(reader).or_default().entry(job.system).or_default().push((flow, value));
            }
        }
        Self { solved, grid, tolerance, uses, wanted }
    }

    /// What the columns have without any solve.
    fn of_locals(&self, columns: usize) -> Mat {
        let Self { solved, grid, uses, .. } = self;
        let space = solved.plan.network.space();
        let fields = space.connections(*grid).rows;
        let mut jacobian = Mat::zeros(fields + solved.x.rows() - space.node_count(), columns);
        for local in &solved.plan.locals {
            for &(column, slope) in &uses[local.value as usize] {
                let mut add = |row: usize, weight: f64| {
                    jacobian[(row, column)] += slope * weight * solved.slope(local)[0]
                };
                for &(index, weight) in &local.weights {
                    match (index as usize).checked_sub(space.node_count()) {
                        Some(scalar) => add(fields + scalar, weight),
                        None if *grid == Grid::Nodes => add(index as usize, weight),
                        None => space
                            .vertices_around(index as usize)
                            .for_each(|(vertex, share)| add(vertex as usize, share * weight)),
                    }
                }
            }
        }
        jacobian
    }

    fn restricted(&self, mut gradients: Batch) -> Batch {
        if self.grid == Grid::Nodes {
            return gradients;
        }
        let space = self.solved.plan.network.space();
        let mut restricted = Batch::zeros(space.vertex_count(), gradients.width());
        space.transfer().restrict(&mut gradients.values, &mut restricted.values);
        restricted.values.extend(&gradients.values[space.node_count()..]);
        restricted
    }

    /// What some readers add, by a pass over the cells for each four of them and each flow.
    fn of_readers(&self, some: &[usize]) -> Result<Parts, SolveError> {
        let Self { solved, grid, tolerance, uses, wanted } = self;
        let mut columns = Parts::new();
        for system in 0..solved.systems.len() {
            let mut forcings: Vec<Forcing> =
                some.chunks(LANES).map(|readers| solved.unforced(readers.len())).collect();
            // For each batch and flow, the lanes that read it and their values.
            let mut by_flow = BTreeMap::<(usize, usize), Vec<(usize, u32)>>::new();
            for (index, reader) in some.iter().enumerate() {
                let Some(readings) = wanted[reader].get(&system) else { continue };
                let (batch, lane) = (index / LANES, index % LANES);
                solved.plan.readers[*reader]
                    .add_to(Lanes::from_fn(|other| f64::from(other == lane)), &mut forcings[batch]);
                readings
                    .iter()
                    .for_each(|&(flow, value)| by_flow.entry((batch, flow)).or_default().push((lane, value)));
            }
            if by_flow.is_empty() {
                continue;
            }
            let adjoints = solved.system(system)?.solve(&solved.operator, &forcings, *grid, *tolerance)?;
            for ((batch, flow), readings) in by_flow {
                let gradients = self.restricted(solved.gradient(
                    &solved.flows[flow],
                    &adjoints[batch],
                    &forcings[batch][0],
                ));
                for (lane, value) in readings {
                    for &(column, slope) in &uses[value as usize] {
                        let sum = columns.entry(column).or_insert_with(|| vec![0.0; gradients.rows()]);
                        sum.iter_mut()
                            .zip(&gradients.values)
                            .for_each(|(sum, gradient)| *sum += slope * gradient[lane]);
                    }
                }
            }
        }
        Ok(columns)
    }

    fn add_by_passes(&self, jacobian: &mut Mat) -> Result<(), SolveError> {
        let readers = Vec::from_iter(self.wanted.keys().copied());
        let width = LANES * (readers.len() / (LANES * LEAST_TASKS)).clamp(1, WIDE / LANES);
        in_rounds(
            &Vec::from_iter(readers.chunks(width)),
            (ROUND_VALUES / (width * self.solved.x.rows())).clamp(2, ROUND),
            |some| self.of_readers(some).map(Vec::from_iter),
            |_, parts| {
                parts.iter().for_each(|(column, part)| add_scaled(jacobian.column_mut(*column), 1.0, part))
            },
        )
    }

    /// The same without leaving the vertices. There, a plain flow's gradient is a sparse matrix times the adjoint flow.
    fn add_by_matrices(&self, jacobian: &mut Mat) -> Result<(), SolveError> {
        let Self { solved, tolerance, uses, wanted, .. } = self;
        for system in 0..solved.systems.len() {
            let own =
                |(&reader, readings): (&usize, &'_ Readings)| Some((reader, readings.get(&system)?.clone()));
            let readers = Vec::from_iter(wanted.iter().filter_map(own));
            let mut matrices = BTreeMap::new();
            for some in readers.chunks(ROUND_VALUES.div_ceil(WIDE * LANES * jacobian.nrows()) * WIDE) {
                let loads = Vec::from_iter(some.iter().map(|reader| &solved.plan.readers[reader.0].weights));
                let adjoints =
                    solved.system(system)?.respond_on_vertices(&solved.operator, &loads, *tolerance)?;
                // For each flow, the adjoints that read it and their values.
                let mut by_flow = BTreeMap::<usize, (Vec<usize>, Vec<u32>)>::new();
                for (index, (_, readings)) in some.iter().enumerate() {
                    readings
                        .iter()
                        .for_each(|&(flow, value)| by_flow.entry(flow).or_default().extend([(index, value)]));
                }
                for (flow, (indices, values)) in by_flow {
                    let make = || solved.operator.sensitivity_on_vertices(&solved.flows[flow].1);
                    let gradients = sparse::product(
                        matrices.entry(flow).or_insert_with(make),
                        &adjoints.select_columns(&indices),
                    );
                    for (gradient, value) in gradients.columns().zip(values) {
                        uses[value as usize].iter().for_each(|&(column, slope)| {
                            add_scaled(jacobian.column_mut(column), -slope, gradient)
                        });
                    }
                }
            }
        }
        jacobian.values().iter().all(|value| value.is_finite()).then_some(()).ok_or(SolveError::NotFinite)
    }
}

impl Solved<'_> {
    /// Some rows as columns, and the number of solves. On the vertices, both those and the field are multilinear.
    pub fn gradients(&self, rows: &[usize], grid: Grid, tolerance: f64) -> Result<(Mat, usize), SolveError> {
        let reciprocity = Reciprocity::new(self, rows, grid, tolerance);
        let mut jacobian = reciprocity.of_locals(rows.len());
        let solves = reciprocity.wanted.values().map(BTreeMap::len).sum();
        let readings: usize = reciprocity.wanted.values().flat_map(BTreeMap::values).map(Vec::len).sum();
        match grid == Grid::Vertices
            && self.plan.is_plain()
            && readings >= READERS_A_MATRIX * self.flows.len()
        {
            true => reciprocity.add_by_matrices(&mut jacobian)?,
            false => reciprocity.add_by_passes(&mut jacobian)?,
        }
        Ok((jacobian, solves))
    }
}
