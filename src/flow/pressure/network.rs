//! All of the flow's matrix that does not depend on the unknowns: the mesh, the bores, the exchanges and the storage.
//!
//! Storage and exchange are lumped at the nodes. On quadratic cells that is Simpson's rule, which keeps the order.

use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;

use super::bore::Coupling;
use super::conduction::Conduction;
use super::links::{Link, Links};
use super::{Unsolvable, Weights};
use crate::fem::Space;
use crate::fem::locate::Locator;
use crate::fem::packed::Packed;
use crate::fem::tensor::{TEST, transformed};
use crate::flow::{BadValue, Coefficient, Experiment, Medium};
use crate::linalg::{dot, parallel};
use crate::mesh::reference::{node_position, shape_values};
use crate::mesh::{Face, Point};
use crate::model::Unknowns;

/// A lumped coefficient is read this share of the way from a node to the middle of its cell, so that a jump on the
/// cell's side counts for the right cell.
const INSET: f64 = 1e-4;

/// A node of a face.
pub struct FaceNode {
    pub node: u32,
    pub area: f64,
    /// Where to read a coefficient for it.
    pub position: Point,
}

pub fn face_nodes(space: &Space, face: Face) -> Vec<FaceNode> {
    let mesh = &space.mesh;
    let mut areas = [0.0; 27];
    for point in space.face_points(face) {
        let area = dot(&point.normal, &point.normal).sqrt();
        areas.iter_mut().zip(shape_values(mesh.dim, point.at)).for_each(|(sum, value)| *sum += area * value);
    }
    let middle = mesh.nodes[mesh.face_centre(face)];
    let describe = |local: usize| {
        let node = mesh.cell(face.cell)[local];
        let own = mesh.nodes[node as usize];
        FaceNode {
            node,
            area: areas[local].abs(),
            position: std::array::from_fn(|i| own[i] + INSET * (middle[i] - own[i])),
        }
    };
    mesh.face_locals(face).map(describe).collect()
}

/// For each node, a coefficient times its share of the volume.
fn lumped(space: &Space, coefficient: &Coefficient) -> Result<Vec<f64>, BadValue> {
    let mesh = &space.mesh;
    let of_cell = |cell: usize| {
        let volumes = transformed(mesh.dim, TEST, space.of_cell(&space.weights, cell));
        let value = |local: usize| {
            coefficient
                .size_at(mesh.position(cell, node_position(local).map(|t| t + INSET * (0.5 - t))), mesh.dim)
        };
        (0..mesh.nodes_per_cell()).map(|local| Ok(volumes[local].max(0.0) * value(local)?)).collect()
    };
    let by_cell: Result<Vec<Vec<f64>>, BadValue> =
        parallel::map(mesh.cell_count(), of_cell).into_iter().collect();
    Ok(space.nodes.total(&by_cell?.concat()))
}

/// A node outside the mesh, and the one inside that it is linked to.
#[derive(Clone, Copy)]
pub struct Outlet {
    pub outside: u32,
    pub inside: u32,
}

pub struct Network {
    pub conduction: Conduction,
    pub unknowns: Arc<Unknowns>,
    /// The pressures: of the mesh's nodes, then of the bores, and from `inner` on of the outlets.
    pub size: usize,
    pub inner: usize,
    pub links: Links,
    pub storage: Links,
    /// The first guess of each axis's factor, and its unknown.
    pub anisotropy: Point,
    pub learned_axes: [Option<u32>; 3],
    /// The outlets of each face with a conductance, by the node in its middle, and those of the leakage.
    pub on_faces: FxHashMap<usize, Vec<Outlet>>,
    pub leaks: Vec<Outlet>,
    /// For each bore, the resistance of a unit skin, and the unknowns whose sum is the logarithm of a factor on it.
    pub skin_resistances: Vec<(f64, Weights)>,
    /// For the first guess of the anisotropy.
    metric: OnceLock<Arc<Packed>>,
}

impl Network {
    pub fn new(
        space: Arc<Space>,
        unknowns: Arc<Unknowns>,
        medium: &Medium,
        experiment: &Experiment,
    ) -> Result<Self, Unsolvable> {
        let mesh = &space.mesh;
        let conduction = Conduction::new(space.clone());
        let mut anisotropy = [1.0; 3];
        let mut learned_axes = [None; 3];
        for (axis, factor) in medium.anisotropy.iter().enumerate() {
            anisotropy[axis] = factor.size_at(mesh.nodes[0], mesh.dim)?;
            learned_axes[axis] = factor.learned.map(|learned| learned.0);
        }

        let mut links = Vec::<Link>::new();
        let mut skin_resistances = Vec::new();
        if !medium.bores.is_empty() {
            let locator = Locator::new(mesh);
            for (node, bore) in (space.node_count() as u32..).zip(&medium.bores) {
                let coupling = Coupling { conduction: &conduction, locator: &locator, bore, anisotropy };
                let radial = coupling.radial_axes();
                let of_axes = medium
                    .anisotropy
                    .iter()
                    .take(radial)
                    .filter_map(|factor| factor.exponent((radial as f64).recip()));
                let (contacts, of_skin) = coupling.conductances()?;
                let first = links.len();
                for (location, conductance) in contacts {
                    links.push(Link {
                        ends: location.weights(mesh).chain([(node, -1.0)]).collect(),
                        conductance,
                        exponent: unknowns
                            .in_cell(location.cell, location.weights(mesh).chain(of_axes.clone())),
                    });
                }
                let total: f64 = links[first..].iter().map(|link| link.conductance).sum();
                let shares = links[first..].iter().flat_map(|link| {
                    link.exponent.iter().map(|&(index, weight)| (index, -weight * link.conductance / total))
                });
                skin_resistances.push((of_skin, shares.collect()));
            }
        }

        let inner = space.node_count() + medium.bores.len();
        let mut size = inner;
        let mut open = |inside: u32, conductance: f64, coefficient: &Coefficient| {
            (conductance > 0.0).then(|| {
                let outside = size as u32;
                size += 1;
                let exponent = coefficient.exponent(1.0).into_iter().collect();
                links.push(Link { ends: vec![(inside, 1.0), (outside, -1.0)], conductance, exponent });
                Outlet { outside, inside }
            })
        };
        let mut on_faces = FxHashMap::<usize, Vec<Outlet>>::default();
        for condition in &experiment.conditions {
            let Some(conductance) = &condition.conductance else { continue };
            for &face in &condition.faces {
                for FaceNode { node, area, position } in face_nodes(&space, face) {
                    let outlet = open(node, area * conductance.size_at(position, mesh.dim)?, conductance);
                    on_faces.entry(mesh.face_centre(face)).or_default().extend(outlet);
                }
            }
        }
        let mut leaks = Vec::new();
        if let Some(leakage) = &medium.leakage {
            let lumped = lumped(&space, &leakage.conductance)?;
            leaks.extend(
                (0..)
                    .zip(lumped)
                    .filter_map(|(node, conductance)| open(node, conductance, &leakage.conductance)),
            );
        }

        let mut storage = Vec::new();
        if let Some(coefficient) = &medium.storage {
            let link = |(node, conductance)| Link {
                ends: vec![(node, 1.0)],
                conductance,
                exponent: coefficient.exponent(1.0).into_iter().collect(),
            };
            storage.extend((0..).zip(lumped(&space, coefficient)?).map(link));
        }
        Ok(Self {
            links: Links::new(&links, size, unknowns.count()),
            storage: Links::new(&storage, size, unknowns.count()),
            conduction,
            unknowns,
            size,
            inner,
            anisotropy,
            learned_axes,
            on_faces,
            leaks,
            skin_resistances,
            metric: OnceLock::new(),
        })
    }

    pub fn space(&self) -> &Space {
        &self.conduction.space
    }

    /// [`Space::packed_metric`].
    pub fn metric(&self, anisotropy: Point) -> Arc<Packed> {
        let make = || self.space().packed_metric(anisotropy);
        if anisotropy == self.anisotropy { parallel::shared(&self.metric, make).clone() } else { make() }
    }

    /// The conductances along a cell's own axes in its middle, up to a common factor.
    pub fn cell_conductances(&self, cell: usize) -> Point {
        self.conduction.along_axes(cell, self.space().mesh.nodes_per_cell() / 2, self.anisotropy)
    }

    /// [`Space::is_stout`], in coordinates in which k is isotropic.
    pub fn is_stout(&self) -> bool {
        self.space().is_stout(&|cell| self.cell_conductances(cell))
    }

    pub fn bore_node(&self, bore: usize) -> u32 {
        (self.space().node_count() + bore) as u32
    }

    pub fn outlets_of(&self, face: Face) -> &[Outlet] {
        self.on_faces.get(&self.space().mesh.face_centre(face)).map_or(&[], Vec::as_slice)
    }

    /// Whether multiplying k by a constant does the same to the matrix.
    pub fn is_scale_free(&self) -> bool {
        self.size == self.inner && self.storage.is_empty()
    }
}
