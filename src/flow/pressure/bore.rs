//! Joins a bore to the mesh through the resistance that the cells do not resolve.
//!
//! The elements give a finite pressure at a line or point source, where the true one is singular. Both are known for a
//! uniform k: the first from a solve on a few layers of cells, and the second in closed form at the bore's wall. Their
//! difference is the resistance, so the head in the bore does not depend on the mesh.
//!
//! # References
//! Peaceman (1978), Interpretation of well-block pressures in numerical reservoir simulation, SPE Journal 18.

use std::collections::{BTreeMap, BTreeSet};
use std::f64::consts::{PI, TAU};

use super::Unsolvable;
use super::conduction::Conduction;
use crate::fem::locate::{Location, Locator};
use crate::flow::Bore;
use crate::linalg::cholesky::{Cholesky, analyse};
use crate::linalg::{Batch, Lanes, dot, sparse};
use crate::mesh::{Mesh, Point, cofactors};

/// The layers of cells about the source in which the flow is solved.
const PATCH_LAYERS: usize = 3;
/// The points along a screen in each cell that it crosses, and the most along the whole height of a mesh.
const POINTS_PER_CELL: f64 = 6.0;
const MOST_POINTS: f64 = 20_000.0;
/// Where the cells are so fine that little resistance is left, the source is spread over this many points of the wall.
const WALL_POINTS: usize = 12;
/// Resistances as shares of that across one e-fold of the distance: where the source is spread, and the least.
const LITTLE_RESISTANCE: f64 = 0.3;
const LEAST_RESISTANCE: f64 = 0.01;
/// A source lies on the mesh's edge if this share of it falls on the nodes there.
const ON_EDGE: f64 = 0.9;

/// A place with its share of a source.
pub type Contact = (Location, f64);

pub struct Coupling<'a> {
    pub conduction: &'a Conduction,
    pub locator: &'a Locator<'a>,
    pub bore: &'a Bore,
    pub anisotropy: Point,
}

impl Coupling<'_> {
    fn mesh(&self) -> &Mesh {
        &self.conduction.space.mesh
    }

    /// The axes along which the flow converges on the bore.
    pub fn radial_axes(&self) -> usize {
        if self.bore.screen.is_some() { 2 } else { self.mesh().dim }
    }

    /// The pressure of a unit source at a point no nearer than the wall, and its fall over one e-fold of the distance.
    fn potential(&self, point: Point) -> (f64, f64) {
        let factors = &self.anisotropy[..self.radial_axes()];
        let wall = self.bore.radius * factors.iter().map(|factor| factor.sqrt().recip()).sum::<f64>()
            / factors.len() as f64;
        let squares = factors
            .iter()
            .enumerate()
            .map(|(axis, factor)| (point[axis] - self.bore.centre[axis]).powi(2) / factor);
        let distance = squares.sum::<f64>().sqrt().max(wall);
        let strength = (TAU * factors.iter().product::<f64>().sqrt()).recip();
        match factors.len() {
            2 => (-strength * (distance / wall).ln(), strength),
            _ => (strength / (2.0 * distance), strength / (2.0 * distance)),
        }
    }

    /// The heights at which the bore's axis is sampled between two others, each with its length.
    fn heights(&self, [from, to]: [f64; 2]) -> Vec<(f64, f64)> {
        let (low, high) = self.mesh().extent();
        let to = to.min(high[2]);
        let from = from.max(low[2]);
        let least = (high[2] - low[2]) / MOST_POINTS;
        let mut heights = Vec::new();
        let mut z = from;
        while to - z > least / MOST_POINTS {
            let [x, y, _] = self.bore.centre;
            let found = self.locator.find([x, y, z + least]).filter(Location::is_inside);
            let height = found.map_or(0.0, |found| {
                let (determinant, rows) = cofactors(self.mesh().jacobian(found.cell, found.at));
                determinant / rows.iter().map(|row| row[2].abs()).fold(0.0, f64::max)
            });
            let length = (height.min(to - from) / POINTS_PER_CELL).max(least).min(to - z);
            heights.extend(found.map(|_| (z + length / 2.0, length)));
            z += length;
        }
        heights
    }

    /// The source between two heights if the bore has a screen: on its axis, or on its wall.
    fn contacts(&self, between: [f64; 2], on_wall: bool) -> Vec<Contact> {
        const GOLDEN_ANGLE: f64 = PI * 0.763_932_022_500_21;
        let heights =
            if self.bore.screen.is_some() { self.heights(between) } else { vec![(self.bore.centre[2], 1.0)] };
        let count = if on_wall { WALL_POINTS } else { 1 };
        let direction = |index: usize| -> Point {
            let share = (index as f64 + 0.5) / count as f64;
            let (up, angle) = if self.radial_axes() == 2 {
                (0.0, TAU * share)
            } else {
                (1.0 - 2.0 * share, GOLDEN_ANGLE * index as f64)
            };
            let across = f64::sqrt(1.0 - up * up);
            [across * angle.cos(), across * angle.sin(), up]
                .map(|part| part * self.bore.radius * f64::from(on_wall))
        };
        let [x, y, _] = self.bore.centre;
        let places = heights
            .iter()
            .flat_map(|&(z, length)| (0..count).map(move |index| (direction(index), z, length)));
        let contact = |([dx, dy, dz], z, length): (Point, f64, f64)| {
            Some((self.locator.find([x + dx, y + dy, z + dz])?, length / count as f64))
        };
        places.filter_map(contact).collect()
    }

    fn patch(&self, source: &[Contact]) -> BTreeSet<usize> {
        let space = &self.conduction.space;
        let mut cells: BTreeSet<usize> = source.iter().map(|contact| contact.0.cell).collect();
        for _ in 0..PATCH_LAYERS {
            let uses = cells
                .iter()
                .flat_map(|&cell| space.mesh.cell(cell))
                .flat_map(|&node| space.node_uses.list(node as usize));
            cells = uses.map(|&position| position as usize / space.mesh.nodes_per_cell()).collect();
        }
        cells
    }

    /// The nodes on a patch's outside, but for the roof and the floor that a screen's line ends in.
    fn rim(&self, cells: &BTreeSet<usize>) -> BTreeSet<u32> {
        let space = &self.conduction.space;
        let mesh = self.mesh();
        let mut rim = BTreeSet::new();
        for face in cells.iter().flat_map(|&cell| mesh.faces_of(cell)) {
            let uses = space.node_uses.list(mesh.face_centre(face));
            let inside = uses
                .iter()
                .filter(|&&position| cells.contains(&(position as usize / mesh.nodes_per_cell())))
                .count();
            let is_level = || {
                space
                    .face_points(face)
                    .all(|point| 2.0 * point.normal[2].powi(2) > dot(&point.normal, &point.normal))
            };
            if inside == 1 && !(self.bore.screen.is_some() && uses.len() == 1 && is_level()) {
                rim.extend(mesh.face_locals(face).map(|local| mesh.cell(face.cell)[local]));
            }
        }
        rim
    }

    /// The pressure of the elements about a source, with the true one on the rim of a patch.
    fn response(&self, source: &[Contact]) -> Result<BTreeMap<u32, f64>, Unsolvable> {
        let space = &self.conduction.space;
        let mesh = self.mesh();
        let cells = self.patch(source);
        let rim = self.rim(&cells);
        let nodes: BTreeSet<u32> = cells.iter().flat_map(|&cell| mesh.cell(cell)).copied().collect();
        let free: Vec<u32> = nodes.difference(&rim).copied().collect();
        let mut pressures: BTreeMap<u32, f64> =
            rim.iter().map(|&node| (node, self.potential(mesh.nodes[node as usize]).0)).collect();

        let mut loads = vec![0.0; free.len()];
        for (location, share) in source {
            for (node, weight) in location.weights(mesh) {
                free.binary_search(&node).into_iter().for_each(|row| loads[row] += share * weight);
            }
        }
        if loads.iter().sum::<f64>() < (1.0 - ON_EDGE) * source.iter().map(|contact| contact.1).sum::<f64>() {
            return Err(Unsolvable::BoreAtEdge(self.bore.name.clone()));
        }
        let mut rows = vec![Vec::new(); free.len()];
        for &cell in &cells {
            let weights = space.of_cell(&space.weights, cell).map(Lanes::splat);
            for (local, node) in mesh.cell(cell).iter().enumerate() {
                let Ok(row) = free.binary_search(node) else { continue };
                let mut entries = std::array::from_fn(|i| Lanes::splat(f64::from(i == local)));
                self.conduction.cell_product(
                    cell,
                    &weights,
                    &self.anisotropy.map(Lanes::splat),
                    &mut entries,
                );
                for (other, entry) in mesh.cell(cell).iter().zip(entries) {
                    match free.binary_search(other) {
                        Ok(column) => rows[row].push((column as u32, entry[0])),
                        Err(_) => loads[row] -= entry[0] * pressures[other],
                    }
                }
            }
        }
        let matrix = sparse::from_rows((free.len(), free.len()), |index, row| row.extend(&rows[index]));
        let solution =
            Cholesky::new(&matrix, &analyse(&matrix, None)?)?.solve_batch(&Batch::from_columns(&[loads]));
        pressures.extend(free.into_iter().zip(solution.column(0)));
        Ok(pressures)
    }

    /// The places where the bore meets the mesh, each with its conductance over k. Also the resistance, times k, that a
    /// skin factor of one stands for.
    pub fn conductances(&self) -> Result<(Vec<Contact>, f64), Unsolvable> {
        let (at_wall, unit) = self.potential(self.bore.centre);
        let attempt = |on_wall: bool| {
            let open = self.contacts(self.bore.screen.unwrap_or_default(), on_wall);
            if open.is_empty() {
                return Err(Unsolvable::ScreenOutside(self.bore.name.clone()));
            }
            let pressures = self.response(&self.contacts([f64::NEG_INFINITY, f64::INFINITY], on_wall))?;
            let read = |(location, share): &Contact| {
                share
                    * location
                        .weights(self.mesh())
                        .map(|(node, weight)| weight * pressures.get(&node).unwrap_or(&at_wall))
                        .sum::<f64>()
            };
            let resolved =
                open.iter().map(read).sum::<f64>() / open.iter().map(|contact| contact.1).sum::<f64>();
            Ok((open, at_wall - resolved))
        };
        let (mut contacts, mut resistance) = attempt(false)?;
        if resistance < LITTLE_RESISTANCE * unit {
            (contacts, resistance) = attempt(true)?;
        }
        let resistance = resistance.max(LEAST_RESISTANCE * unit);
        let length: f64 = contacts.iter().map(|contact| contact.1).sum();
        Ok((
            contacts.into_iter().map(|(location, share)| (location, share / resistance)).collect(),
            unit / length,
        ))
    }
}
