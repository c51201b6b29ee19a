//! The outside of an imported mesh: where it runs through the inside, and where it cuts a curved wall short.

use rstar::RTree;
use rstar::primitives::GeomWithData;

use crate::config::{Config, MeshSource};
use crate::fem::locate::{Location, Locator};
use crate::linalg::{dot, parallel};
use crate::mesh::{self, Face, Mesh, Point, cofactors};
use crate::problem::{Error, Result};

/// How far beyond a face another cell is looked for, as a share of its own cell's height.
const PROBE_SHARE: f64 = 0.02;
/// Neighbouring faces that meet at a larger angle form an edge, not a curve.
const SHARPEST_CURVE: f64 = 1.0;
/// The faces about a point from which the wall's curvature is judged, in two and in three dimensions.
const NEIGHBOURS: [usize; 2] = [5, 24];

/// An outer face, as a plane.
struct Wall {
    face: Face,
    centre: Point,
    /// Outward, and of unit length.
    normal: Point,
    /// Of the cell across the face, and of the face's longest side.
    height: f64,
    width: f64,
}

fn length(vector: Point) -> f64 {
    dot(&vector, &vector).sqrt()
}

fn moved(point: Point, direction: Point, distance: f64) -> Point {
    std::array::from_fn(|axis| point[axis] + distance * direction[axis])
}

fn walls(mesh: &Mesh) -> Vec<Wall> {
    let wall = |face: Face| {
        let axis = face.side / 2;
        let mut at = [0.5; 3];
        at[axis] = (face.side % 2) as f64;
        let edges = mesh.jacobian(face.cell, at);
        let (determinant, rows) = cofactors(edges);
        let area = length(rows[axis]);
        Wall {
            face,
            centre: mesh.nodes[mesh.face_centre(face)],
            normal: rows[axis].map(|entry| entry / area * (2.0 * at[axis] - 1.0)),
            height: determinant / area,
            width: (0..mesh.dim)
                .filter(|&other| other != axis)
                .map(|other| length(edges[other]))
                .fold(0.0, f64::max),
        }
    };
    mesh.outer_faces().into_iter().map(wall).collect()
}

/// Refuses pieces that touch or overlap without sharing nodes. Describes a slit within one piece, unless its faces
/// are in a group of their own and so are meant.
pub fn check_fused(config: &Config, mesh: &Mesh) -> Result<Option<String>> {
    let MeshSource::Gmsh(file) = &config.mesh else { return Ok(None) };
    let walls = walls(mesh);
    let locator = Locator::new(mesh);
    let beyond = |index: usize| {
        let Wall { face, centre, normal, height, .. } = walls[index];
        let found = locator.find(moved(centre, normal, PROBE_SHARE * height))?;
        (found.is_inside() && found.cell != face.cell).then_some((index, found.cell))
    };
    let seams: Vec<(usize, usize)> = parallel::map(walls.len(), beyond).into_iter().flatten().collect();
    if seams.is_empty() {
        return Ok(None);
    }
    let describe = |&(index, other): &(usize, usize)| {
        format!(
            "{}: elements {} and {} touch or overlap near {} without sharing nodes, so no flow passes between them; \
             fuse the geometry with `Coherence;` or BooleanFragments, and mesh it again",
            file.value.display(),
            mesh.labels[walls[index].face.cell],
            mesh.labels[other],
            mesh::describe(walls[index].centre, mesh.dim)
        )
    };
    let pieces = mesh.pieces();
    if let Some(seam) = seams.iter().find(|&&(index, other)| pieces[walls[index].face.cell] != pieces[other])
    {
        return Err(Error::Input(describe(seam)));
    }
    let groups = mesh.boundaries.iter().filter(|boundary| boundary.faces.len() < walls.len());
    let named: rustc_hash::FxHashSet<&Face> = groups.flat_map(|boundary| &boundary.faces).collect();
    let is_meant = seams.iter().filter(|seam| named.contains(&walls[seam.0].face)).count() * 2 >= seams.len();
    Ok((!is_meant)
        .then(|| format!("{}. If the slit is meant, put it in a physical group", describe(&seams[0]))))
}

/// Finds the nearest place in the mesh for points outside it.
pub struct Outside<'a> {
    locator: &'a Locator<'a>,
    walls: RTree<GeomWithData<Point, Wall>>,
    dim: usize,
}

impl<'a> Outside<'a> {
    pub fn new(mesh: &Mesh, locator: &'a Locator<'a>) -> Self {
        let walls = walls(mesh).into_iter().map(|wall| GeomWithData::new(wall.centre, wall)).collect();
        Self { locator, walls: RTree::bulk_load(walls), dim: mesh.dim }
    }

    /// The place of a point that lies between flat faces and the curved wall that they stand for. Chords that meet at
    /// an angle θ lie within θ/8 of their length from their arc, and an element's side spans up to two faces.
    pub fn on_curved_wall(&self, point: Point) -> Option<Location> {
        let point = point.map(|x| x.clamp(-1e150, 1e150));
        let near: Vec<&Wall> = self
            .walls
            .nearest_neighbor_iter(point)
            .take(NEIGHBOURS[self.dim - 2])
            .map(|wall| &wall.data)
            .collect();
        let foot = |wall: &&Wall| {
            let distance = dot(&moved(point, wall.centre, -1.0), &wall.normal);
            let angles = near.iter().map(|other| dot(&other.normal, &wall.normal).min(1.0).acos());
            let angle = angles.filter(|&angle| angle < SHARPEST_CURVE).fold(0.0, f64::max);
            let found = self.locator.find(moved(point, wall.normal, -distance))?;
            let is_near = (0.0..=angle * wall.width / 2.0).contains(&distance) && found.is_near();
            is_near.then_some(Location { excess: found.excess.max(distance / wall.height), ..found })
        };
        near.iter().find_map(foot)
    }
}
