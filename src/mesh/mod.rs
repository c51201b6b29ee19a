//! Curved quadrilaterals and hexahedra of second order, and their named boundaries.

pub mod elements;
pub mod generate;
pub mod import;
pub mod lookup;
pub mod reference;
mod refine;
pub mod well_field;
mod zones;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::linalg::{self, Lanes, sparse::Lists};
use reference::{digits, node_count};
pub use zones::Zones;

/// A position; z is zero in two dimensions.
pub type Point = [f64; 3];

/// One side of a cell: the one where reference coordinate `side / 2` equals `side % 2`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Face {
    pub cell: usize,
    pub side: usize,
}

/// A named set of faces. A Gmsh group answers to both its name and its number.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Boundary {
    pub names: Vec<String>,
    /// Those on the outside of the mesh.
    pub faces: Vec<Face>,
    /// Those between two cells, each as a side of one of them.
    pub inner: Vec<Face>,
    /// The elements of its group that are no face of a cell.
    pub left_out: usize,
}

/// A conforming mesh of 9-node quadrilaterals or 27-node hexahedra.
#[derive(Clone, Debug, PartialEq)]
pub struct Mesh {
    pub dim: usize,
    pub nodes: Vec<Point>,
    /// Each cell's nodes: node i + 3j + 9k sits at (i, j, k)/2 of the unit cell.
    pub cells: Vec<u32>,
    pub boundaries: Vec<Boundary>,
    /// For each cell, the number by which the user knows the element that it came from.
    pub labels: Vec<u64>,
    /// Whether it is a section that was drawn in the x-z plane. Its z is then the second coordinate.
    pub is_upright: bool,
    pub zones: Zones,
    /// The corners of the box in which the cells are fine, if they grow without bound beyond it.
    pub site: Option<(Point, Point)>,
}

impl Mesh {
    /// Joins cells that share corners. Nodes are numbered as the cells first reach them, so that
    /// consecutive cells work on consecutive memory.
    fn from_corners(
        dim: usize,
        corners: &[[u32; 8]],
        labels: Vec<u64>,
        position: impl Fn(usize, usize) -> Point + Sync,
    ) -> Self {
        let spans: Vec<Vec<usize>> =
            (0..node_count(dim)).map(|local| reference::corners_around(dim, local)).collect();
        // The cell that first reaches each node, and the node's place in it.
        let mut firsts = Vec::new();
        let mut cells = Vec::with_capacity(corners.len() * spans.len());
        let mut numbers = FxHashMap::<[u32; 4], u32>::default();
        for (cell, corners) in corners.iter().enumerate() {
            for (local, span) in spans.iter().enumerate() {
                let mut create = || {
                    firsts.push((cell as u32, local as u8));
                    firsts.len() as u32 - 1
                };
                cells.push(if span.len() == 1 << dim {
                    create()
                } else {
                    let mut key =
                        std::array::from_fn(|i| span.get(i).map_or(u32::MAX, |&corner| corners[corner]));
                    key.sort_unstable();
                    *numbers.entry(key).or_insert_with(create)
                });
            }
        }
        let place = |(cell, local): (u32, u8)| position(cell as usize, usize::from(local));
        Self {
            dim,
            nodes: linalg::parallel::tabulate(firsts.len(), |node| place(firsts[node])),
            cells,
            boundaries: Vec::new(),
            labels,
            is_upright: false,
            zones: Zones::default(),
            site: None,
        }
    }

    pub fn nodes_per_cell(&self) -> usize {
        node_count(self.dim)
    }

    pub fn cell_count(&self) -> usize {
        self.cells.len() / self.nodes_per_cell()
    }

    #[inline(always)]
    pub fn cell(&self, index: usize) -> &[u32] {
        let count = self.nodes_per_cell();
        &self.cells[index * count..][..count]
    }

    /// The image of a point of the unit cell.
    pub fn position(&self, cell: usize, at: Point) -> Point {
        let terms = self.offsets(cell).into_iter().zip(reference::shape_values(self.dim, at));
        let offset: Lanes = terms.take(self.nodes_per_cell()).map(|(offset, weight)| offset * weight).sum();
        let origin = self.nodes[self.cell(cell)[0] as usize];
        std::array::from_fn(|axis| origin[axis] + offset[axis])
    }

    /// The derivative of [`Mesh::position`], as `[reference axis][component]`.
    pub fn jacobian(&self, cell: usize, at: Point) -> [Point; 3] {
        reference::interpolated(self.dim, &self.offsets(cell), at).1
    }

    /// A cell's nodes less its first one. Differences keep their digits when coordinates are large.
    pub fn offsets(&self, cell: usize) -> [Lanes; 27] {
        let nodes = self.cell(cell);
        let origin = self.nodes[nodes[0] as usize];
        let mut offsets = [Lanes::ZERO; 27];
        for (offset, &node) in offsets.iter_mut().zip(nodes) {
            let [x, y, z] = self.nodes[node as usize];
            *offset = Lanes([x - origin[0], y - origin[1], z - origin[2], 0.0]);
        }
        offsets
    }

    /// The corners of the bounding box.
    pub fn extent(&self) -> (Point, Point) {
        bounds(self.nodes.iter().copied())
    }

    /// The longest side of the bounding box: the unit of every length that the program chooses.
    pub fn size(&self) -> f64 {
        let (low, high) = self.extent();
        (0..3).map(|axis| high[axis] - low[axis]).fold(0.0, f64::max)
    }

    /// The box that is of interest: the site, or else the whole mesh.
    pub fn focus(&self) -> (Point, Point) {
        self.site.unwrap_or_else(|| self.extent())
    }

    /// The longest side of that box.
    pub fn focus_size(&self) -> f64 {
        let (low, high) = self.focus();
        (0..3).map(|axis| high[axis] - low[axis]).fold(0.0, f64::max)
    }

    pub fn is_in_focus(&self, point: Point) -> bool {
        self.site.is_none_or(|(low, high)| (0..2).all(|axis| (low[axis]..=high[axis]).contains(&point[axis])))
    }

    /// The local nodes on a face.
    pub fn face_locals(&self, face: Face) -> impl Iterator<Item = usize> + use<> {
        (0..self.nodes_per_cell()).filter(move |&local| digits(local)[face.side / 2] == 2 * (face.side % 2))
    }

    /// The node in the middle of a face, which only the cells on either side share.
    pub fn face_centre(&self, face: Face) -> usize {
        let stride = node_count(face.side / 2);
        self.cell(face.cell)[self.nodes_per_cell() / 2 - stride + 2 * stride * (face.side % 2)] as usize
    }

    pub fn faces_of(&self, cell: usize) -> impl Iterator<Item = Face> + use<> {
        (0..2 * self.dim).map(move |side| Face { cell, side })
    }

    /// The faces that belong to one cell only.
    pub fn outer_faces(&self) -> Vec<Face> {
        let uses = Lists::positions(&self.cells, self.nodes.len());
        let faces = (0..self.cell_count()).flat_map(|cell| self.faces_of(cell));
        faces.filter(|&face| uses.list(self.face_centre(face)).len() == 1).collect()
    }

    /// For each cell, the cells that share a face with it, itself included.
    pub fn adjacent_cells(&self) -> Lists {
        let uses = Lists::positions(&self.cells, self.nodes.len());
        Lists::from_fn(self.cell_count(), |cell, list| {
            let around = self.faces_of(cell).flat_map(|face| uses.list(self.face_centre(face)));
            list.extend(around.map(|position| position / self.nodes_per_cell() as u32));
        })
    }

    /// For each cell, the first of the cells that can be reached from it through faces.
    pub fn pieces(&self) -> Vec<usize> {
        let adjacent = self.adjacent_cells();
        let mut pieces = vec![usize::MAX; self.cell_count()];
        for first in 0..pieces.len() {
            let mut pending = vec![first];
            while let Some(cell) = pending.pop() {
                if pieces[cell] == usize::MAX {
                    pieces[cell] = first;
                    pending.extend(adjacent.list(cell).iter().map(|&other| other as usize));
                }
            }
        }
        pieces
    }

    /// A cell from which none of `faces` can be reached through the mesh, if there is one.
    pub fn cell_cut_off_from(&self, faces: &[Face]) -> Option<usize> {
        let pieces = self.pieces();
        let reached: FxHashSet<usize> = faces.iter().map(|face| pieces[face.cell]).collect();
        pieces.iter().position(|piece| !reached.contains(piece))
    }

    /// The boundary of that name: as spelled or, failing that, in any letter case.
    pub fn boundary(&self, name: &str) -> Option<&Boundary> {
        let find = |same: &dyn Fn(&String) -> bool| self.boundaries.iter().find(|b| b.names.iter().any(same));
        find(&|known| known == name).or_else(|| find(&|known| known.to_lowercase() == name.to_lowercase()))
    }

    /// Adds `xmin`, `xmax`, … for the outer faces on each side of the bounding box, where the name is free.
    fn name_box_sides(&mut self, outer: &[Face]) {
        let (low, high) = self.extent();
        let slack = 1e-7 * self.size();
        for side in 0..2 * self.dim {
            let axis = side / 2;
            let plane = [low, high][side % 2][side / 2];
            let on_plane = |face: &Face| {
                let nodes = self.cell(face.cell);
                self.face_locals(*face)
                    .all(|local| (self.nodes[nodes[local] as usize][axis] - plane).abs() <= slack)
            };
            let faces: Vec<Face> = outer.iter().copied().filter(on_plane).collect();
            let end = ["min", "max"][side % 2];
            if self.is_upright && axis == 1 {
                self.add_boundary(&format!("z{end}"), faces.clone());
            }
            self.add_boundary(&format!("{}{end}", ["x", "y", "z"][axis]), faces);
        }
    }

    fn add_boundary(&mut self, name: &str, faces: Vec<Face>) {
        if !faces.is_empty() && self.boundary(name).is_none() {
            self.boundaries.push(Boundary { names: vec![name.to_owned()], faces, ..Boundary::default() });
        }
    }

    /// The same mesh with its cells in compact blobs, for locality in the cache.
    fn reordered(self) -> Self {
        let order = linalg::ordering::blobs(&self.adjacent_cells(), 512);
        let corners: Vec<[u32; 8]> =
            order.iter().map(|&cell| self.corner_nodes(cell as usize, 0, 2)).collect();
        let labels = order.iter().map(|&cell| self.labels[cell as usize]).collect();
        let position =
            |cell: usize, local: usize| self.nodes[self.cell(order[cell] as usize)[local] as usize];
        let mut mesh = Self::from_corners(self.dim, &corners, labels, position);
        let places = linalg::ordering::inverse(&order);
        mesh.boundaries = self.boundaries;
        mesh.is_upright = self.is_upright;
        mesh.zones = self.zones.inherited(order.iter().map(|&cell| cell as usize));
        mesh.named_faces().for_each(|face| face.cell = places[face.cell] as usize);
        mesh
    }

    fn named_faces(&mut self) -> impl Iterator<Item = &mut Face> {
        self.boundaries.iter_mut().flat_map(|boundary| boundary.faces.iter_mut().chain(&mut boundary.inner))
    }

    /// The corners of the box of nodes that starts at local node `first` and is `step` nodes wide.
    pub fn corner_nodes(&self, cell: usize, first: usize, step: usize) -> [u32; 8] {
        let nodes = self.cell(cell);
        std::array::from_fn(|corner| nodes[first + step * reference::corner_offset(corner % (1 << self.dim))])
    }
}

/// The corners of the box around some points.
pub fn bounds(points: impl Iterator<Item = Point> + Clone) -> (Point, Point) {
    let ranges = [0, 1, 2].map(|axis| linalg::range(points.clone().map(|point| point[axis])));
    (ranges.map(|range| range.0), ranges.map(|range| range.1))
}

/// The determinant of a Jacobian, and its cofactors: the gradients of the reference coordinates times it.
pub fn cofactors(jacobian: [Point; 3]) -> (f64, [Point; 3]) {
    let cross = |a: Point, b: Point| {
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    };
    let [a, b, c] = jacobian;
    let rows = [cross(b, c), cross(c, a), cross(a, b)];
    (linalg::dot(&a, &rows[0]), rows)
}

/// A position as users write it, to seven digits.
pub fn describe(point: Point, dim: usize) -> String {
    // What is this much smaller than another coordinate is rounding.
    let least = 1e-12 * point.iter().fold(0.0, |most: f64, x| most.max(x.abs()));
    let part = |&x: &f64| if x.abs() <= least { "0".to_owned() } else { (x as f32).to_string() };
    let parts: Vec<String> = point[..dim].iter().map(part).collect();
    format!("({})", parts.join(", "))
}
