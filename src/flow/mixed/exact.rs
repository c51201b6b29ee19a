//! The flow matrix assembled and factored, for contrasts in k on which the preconditioner fails.
//!
//! Each pressure is eliminated after all the velocities that it acts on. Every leading block is then a flow problem of
//! its own, so no pivot is zero.

use std::sync::Arc;

use super::operator::Operator;
use super::state::State;
use crate::fem::Space;
use crate::fem::tensor::gauss_point;
use crate::linalg::cholesky::Analysis;
use crate::linalg::lane_factor::LaneFactor;
use crate::linalg::node::{Node, Real};
use crate::linalg::sparse::{self, Csr, Lists};
use crate::linalg::{Batch, Lanes, SolveError, dot, ordering, parallel};
use crate::mesh::Face;
use crate::mesh::reference::{corner_values, shape_values};

/// The most nodes that are factored, in two and in three dimensions. Either takes up to 3 GiB.
const MOST_NODES: [usize; 2] = [250_000, 20_000];
/// Without pivoting, a solve loses digits to the contrast, and each refinement wins them back.
const REFINEMENTS: usize = 2;

pub fn is_affordable(space: &Space) -> bool {
    space.node_count() <= MOST_NODES[space.dim() - 2]
}

/// The unknowns are the velocity's components node by node, and then the pressures.
pub struct Exact {
    pattern: Lists,
    entries: Vec<Lanes>,
    factor: LaneFactor,
}

/// B, in the operator's units.
fn coupling(space: &Space, pressure_faces: &[Face]) -> Csr {
    let dim = space.dim();
    let count = space.mesh.nodes_per_cell();
    let unit = space.mesh.size().powi(1 - dim as i32);
    let faces_of = Lists::positions(
        &pressure_faces.iter().map(|face| face.cell as u32).collect::<Vec<_>>(),
        space.mesh.cell_count(),
    );
    sparse::from_rows((dim * space.node_count(), space.vertex_count()), |index, row| {
        let component = index % dim;
        for &position in space.node_uses.list(index / dim) {
            let cell = position as usize / count;
            let local = position as usize % count;
            let mut sums = [0.0; 8];
            for (q, (_, gradients)) in space.metrics(cell).iter().enumerate().take(count) {
                let at = gauss_point(dim, q).0;
                let tested = shape_values(dim, at)[local];
                // A multilinear function's slope is the difference of its values at the ends of an axis.
                let at_end = |axis: usize, end: f64| {
                    corner_values(dim, std::array::from_fn(|i| if i == axis { end } else { at[i] }))
                };
                let ends = [0, 1, 2].map(|axis| [at_end(axis, 0.0), at_end(axis, 1.0)]);
                for (corner, sum) in sums.iter_mut().enumerate() {
                    *sum += tested
                        * dot(
                            &ends.map(|[low, high]| high[corner] - low[corner]),
                            &gradients.map(|row| row[component]),
                        );
                }
            }
            for point in
                faces_of.list(cell).iter().flat_map(|&face| space.face_points(pressure_faces[face as usize]))
            {
                let tested = shape_values(dim, point.at)[local] * point.normal[component];
                sums.iter_mut()
                    .zip(corner_values(dim, point.at))
                    .for_each(|(sum, value)| *sum -= tested * value);
            }
            row.extend(space.cell_corners(cell).iter().copied().zip(sums.map(|sum| sum * unit)));
        }
    })
}

fn order(space: &Space, neighbours: &Lists, transposed: &Csr) -> Result<Vec<u32>, SolveError> {
    let dim = space.dim();
    let places = ordering::inverse(&ordering::nested_dissection(neighbours)?);
    let velocities = dim * space.node_count();
    let place = |unknown: usize| match unknown.checked_sub(velocities) {
        None => places[unknown / dim],
        Some(vertex) => sparse::row(transposed, vertex)
            .0
            .iter()
            .map(|&other| places[other as usize / dim])
            .max()
            .unwrap_or(0),
    };
    let mut order: Vec<u32> = (0..(velocities + space.vertex_count()) as u32).collect();
    order.sort_by_cached_key(|&unknown| place(unknown as usize));
    Ok(order)
}

impl Exact {
    pub fn new<T: Real>(operator: &Operator<T>, pressure_faces: &[Face]) -> Result<Self, SolveError> {
        let space = &*operator.space;
        let dim = space.dim();
        let count = space.mesh.nodes_per_cell();
        let velocities = dim * space.node_count();
        let coupling = coupling(space, pressure_faces);
        let transposed = sparse::transpose(&coupling);
        let neighbours = space.neighbours();
        let shapes: Vec<[f64; 27]> = (0..count).map(|q| shape_values(dim, gauss_point(dim, q).0)).collect();
        let row = |index: usize| -> Vec<(u32, Lanes)> {
            if let Some(vertex) = index.checked_sub(velocities) {
                return sparse::entries(&transposed, vertex)
                    .map(|(j, entry)| (j, Lanes::splat(entry)))
                    .collect();
            }
            let near = neighbours.list(index / dim);
            let mut row: Vec<_> =
                near.iter().map(|&node| (node * dim as u32 + (index % dim) as u32, Lanes::ZERO)).collect();
            for &position in space.node_uses.list(index / dim) {
                let cell = position as usize / count;
                for (other, node) in space.mesh.cell(cell).iter().enumerate() {
                    let term = |q: usize| {
                        operator.resistance_at(cell * count + q)
                            * (shapes[q][position as usize % count] * shapes[q][other])
                    };
                    row[near.partition_point(|known| known < node)].1 += (0..count).map(term).sum();
                }
            }
            row.extend(
                sparse::entries(&coupling, index)
                    .map(|(j, entry)| (velocities as u32 + j, Lanes::splat(entry))),
            );
            row
        };
        let rows = parallel::map(velocities + space.vertex_count(), row);
        let pattern =
            Lists::from_fn(rows.len(), |index, list| list.extend(rows[index].iter().map(|entry| entry.0)));
        let entries: Vec<Lanes> = rows.into_iter().flatten().map(|entry| entry.1).collect();
        let analysis = Arc::new(Analysis::new(&pattern, &order(space, &neighbours, &transposed)?)?);
        Ok(Self { factor: LaneFactor::new(&pattern, &entries, &analysis)?, pattern, entries })
    }

    pub fn solve<T: Real>(&self, operator: &Operator<T>, rhs: &State<T>) -> State<T> {
        let dim = operator.space.dim();
        let velocities = dim * rhs.velocity.len();
        let load =
            Batch::from_rows(self.pattern.count(), Batch::MAX_WIDTH, |i| match i.checked_sub(velocities) {
                None => rhs.component(3 * (i / dim) + i % dim),
                Some(vertex) => rhs.pressure.values[vertex],
            });
        let mut x = self.factor.solve(&load);
        for _ in 0..REFINEMENTS {
            let product = |i: usize| {
                self.pattern
                    .range(i)
                    .map(|item| self.entries[item] * x.values[self.pattern.items[item] as usize])
                    .sum::<Lanes>()
            };
            let correction = self.factor.solve(&load.map(|i, value| value - product(i)));
            x.add_scaled(Lanes::splat(1.0), &correction);
        }
        let mut state = operator.blank();
        state.update_velocity(|i, node| {
            *node = Node(std::array::from_fn(|slot| {
                T::of(if slot % 4 < dim { x.values[dim * i + slot % 4][slot / 4] } else { 0.0 })
            }));
        });
        state.pressure.update(|i, _| x.values[velocities + i]);
        state
    }
}
