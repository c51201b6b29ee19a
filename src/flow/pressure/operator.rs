//! The matrix A + s·S for a batch of unknowns, and its derivatives by them.

use super::conduction::Axes;
use super::network::Network;
use super::rounded::Rounded;
use crate::fem::Grid;
use crate::fem::locate::Location;
use crate::fem::packed::Packed;
use crate::linalg::sparse::{self, Csr};
use crate::linalg::{Batch, Lanes, parallel};
use crate::mesh::Point;
use crate::mesh::reference::node_position;

/// A velocity is read this share of the way from a node to the middle of its cell, since a corner with a straight angle
/// has no gradient of its own.
const INSET: f64 = 1e-3;

/// The lanes often hold one field, and then share one call.
fn exponential(x: Lanes) -> Lanes {
    if x == Lanes::splat(x[0]) { Lanes::splat(x[0].exp()) } else { x.map(f64::exp) }
}

pub struct Operator<'a> {
    pub network: &'a Network,
    /// k times the weight at each Gauss point.
    weights: Vec<Lanes>,
    axes: Axes,
    conductances: Batch,
    storages: Batch,
}

impl<'a> Operator<'a> {
    /// Every lane of `x` must hold a vector.
    pub fn new(network: &'a Network, x: &Batch) -> Self {
        let volumes = &network.space().weights;
        let factor = |axis: usize| {
            network.learned_axes[axis]
                .map_or(Lanes::splat(1.0), |index| x.values[index as usize].map(f64::exp))
        };
        let mut weights = network.conduction.at_points(&network.unknowns, x);
        parallel::update(&mut weights, |point, value| *value = exponential(*value) * volumes[point]);
        Self {
            network,
            weights,
            axes: std::array::from_fn(|axis| factor(axis) * network.anisotropy[axis]),
            conductances: network.links.conductances(x),
            storages: network.storage.conductances(x),
        }
    }

    pub fn apply(&self, shift: f64, p: &Batch) -> Batch {
        let mut image = self.network.conduction.apply(&self.weights, &self.axes, p);
        self.network.links.add_product(&self.conductances, 1.0, p, &mut image);
        self.network.storage.add_product(&self.storages, shift, p, &mut image);
        image
    }

    /// Operators that add up to the derivative of this one along some directions.
    pub fn changes(&self, directions: &Batch) -> Vec<Self> {
        let network = self.network;
        let mut weights = network.conduction.at_points(&network.unknowns, directions);
        parallel::update(&mut weights, |point, change| *change = *change * self.weights[point]);
        let mut parts = vec![Self {
            network,
            weights,
            axes: self.axes,
            conductances: network.links.changes(&self.conductances, directions),
            storages: network.storage.changes(&self.storages, directions),
        }];
        if network.learned_axes.iter().any(Option::is_some) {
            let change = |axis: usize| {
                network.learned_axes[axis].map_or(Lanes::ZERO, |index| directions.values[index as usize])
            };
            parts.push(Self {
                network,
                weights: self.weights.clone(),
                axes: std::array::from_fn(|axis| self.axes[axis] * change(axis)),
                conductances: self.conductances.map(|_, _| Lanes::ZERO),
                storages: self.storages.map(|_, _| Lanes::ZERO),
            });
        }
        parts
    }

    /// The derivative of aᵀ·(A + s·S)·b by the unknowns.
    pub fn sensitivity(&self, shift: f64, a: &Batch, b: &Batch) -> Batch {
        let network = self.network;
        let (mut gradient, by_axis) =
            network.conduction.sensitivity(&network.unknowns, &self.weights, &self.axes, a, b);
        for (index, total) in network.learned_axes.iter().zip(by_axis) {
            index.iter().for_each(|&index| gradient.values[index as usize] += total);
        }
        network.links.add_sensitivity(&self.conductances, 1.0, a, b, &mut gradient);
        network.storage.add_sensitivity(&self.storages, shift, a, b, &mut gradient);
        gradient
    }

    /// The conduction's part of that as a matrix from a to the field, where both are multilinear. Every lane must hold the same b.
    pub fn sensitivity_on_vertices(&self, b: &Batch) -> Csr {
        let space = self.network.space();
        let count = space.mesh.nodes_per_cell();
        let entries = space.entries(Grid::Vertices, &|cell, a| {
            self.network.conduction.cell_sensitivity(cell, &self.weights[cell * count..], &self.axes, a, b)
        });
        space.assembly(Grid::Vertices).matrix(entries)
    }

    /// The row of a cell's matrix that belongs to a position among the cells' nodes.
    pub fn cell_row(&self, position: usize) -> [Lanes; 27] {
        let count = self.network.space().mesh.nodes_per_cell();
        let cell = position / count;
        let mut entries = [Lanes::ZERO; 27];
        entries[position % count] = Lanes::splat(1.0);
        self.network.conduction.cell_product(cell, &self.weights[cell * count..], &self.axes, &mut entries);
        entries
    }

    /// The entries of one row of A + s·S that are not of conduction.
    pub fn lumped_row(&self, node: usize, shift: f64) -> impl Iterator<Item = (u32, Lanes)> {
        let links = self.network.links.row(node);
        let stored = (shift > 0.0).then(|| (node as u32, self.storage(node) * shift));
        links.map(|(other, link, factor)| (other, self.conductances.values[link] * factor)).chain(stored)
    }

    /// All those rows in one lane, unless they are empty.
    pub fn lumped(&self, shift: f64, lane: usize) -> Option<Csr> {
        let size = self.network.size;
        (shift > 0.0 || !self.network.links.is_empty()).then(|| {
            sparse::from_rows((size, size), |node, row| {
                row.extend(self.lumped_row(node, shift).map(|(other, entry)| (other, entry[lane])))
            })
        })
    }

    /// The factor on k along each axis of one lane.
    fn tensor(&self, lane: usize) -> Point {
        self.axes.map(|factor| factor[lane])
    }

    pub fn rounded(&self, lane: usize) -> Rounded {
        let space = self.network.space();
        let count = space.mesh.nodes_per_cell();
        let of_cell = |cell: usize| {
            let mut k = [[0.0]; 27];
            let points = self.weights[cell * count..][..count].iter().zip(&space.weights[cell * count..]);
            k.iter_mut().zip(points).for_each(|(k, (weight, volume))| *k = [weight[lane] / volume]);
            k
        };
        Rounded::new(self.network.metric(self.tensor(lane)), Packed::new(&space.mesh, 1, &of_cell))
    }

    /// Those of [`crate::fem::packed::Advection`] for k·∇p in the first lane.
    pub fn fluxes(&self, p: &Batch) -> Packed {
        let space = self.network.space();
        let of_cell = |cell: usize| {
            let nodes = space.mesh.cell(cell);
            let nodal =
                std::array::from_fn(|local| nodes.get(local).map_or(0.0, |&node| p.values[node as usize][0]));
            let mut fluxes = self.network.conduction.fluxes(cell, self.tensor(0), nodal);
            for (flux, weight) in fluxes.iter_mut().zip(&self.weights[cell * nodes.len()..][..nodes.len()]) {
                flux.iter_mut().for_each(|component| *component *= weight[0]);
            }
            fluxes
        };
        Packed::new(&space.mesh, space.dim(), &of_cell)
    }

    /// The diagonal of S.
    pub fn storage(&self, node: usize) -> Lanes {
        self.storages.values.get(node).copied().unwrap_or_default()
    }

    /// The velocity at the mesh's nodes in the first lane, as the mean over the cells that meet there.
    pub fn nodal_velocities(&self, x: &Batch, p: &[f64]) -> Vec<Point> {
        let space = self.network.space();
        let count = space.mesh.nodes_per_cell();
        parallel::map(space.node_count(), |node| {
            let uses = space.node_uses.list(node);
            let mut velocity = [0.0; 3];
            for &position in uses {
                let at = node_position(position as usize % count).map(|t| t + INSET * (0.5 - t));
                let location = Location { cell: position as usize / count, at, excess: 0.0 };
                let log_k = self.network.unknowns.in_cell(location.cell, [(node as u32, 1.0)].into_iter());
                let k = log_k.iter().map(|&(index, _)| x.values[index as usize][0]).sum::<f64>().exp();
                for (&other, gradient) in
                    space.mesh.cell(location.cell).iter().zip(location.gradients(&space.mesh))
                {
                    let share = k * p[other as usize] / uses.len() as f64;
                    (0..space.dim())
                        .for_each(|axis| velocity[axis] -= share * self.axes[axis][0] * gradient[axis]);
                }
            }
            velocity
        })
    }
}
