//! Finds the curved cell that holds a point, and evaluates fields there.

use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};

use crate::linalg::{dot, parallel};
use crate::mesh::reference::{self, shape_derivatives, shape_values};
use crate::mesh::{Mesh, Point, bounds, cofactors};

/// A point this far outside a cell, as a share of the cell's width, counts as inside: it is rounding.
const ROUNDING: f64 = 1e-6;
/// A point up to this far outside the mesh, as a share of the nearest cell's width, is moved onto it.
pub const SNAP_SHARE: f64 = 0.1;
/// A cell's bounding box grows by this share on each side, for snapping and for the bulge of a curved cell.
const BOX_MARGIN: f64 = 0.2;
/// Newton's method on a cell's map has this many steps to make the square of one this small.
const NEWTON_STEPS: usize = 25;
const NEWTON_TOLERANCE: f64 = 1e-22;
/// The same for a point that is only drawn.
const PIXEL_TOLERANCE: f64 = 1e-6;
/// It stays within this share of the cell's width, and gives up once it has been held back this often.
const NEWTON_REACH: f64 = 0.3;
const NEWTON_ESCAPES: usize = 3;
/// By a cell's affine map, a point within it lies at most this many widths from its middle, unless the cell is nearly tangled.
const FARTHEST_INSIDE: f64 = 1.0;

/// The point of a mesh that is at, or next to, a given position.
#[derive(Clone, Copy, Debug)]
pub struct Location {
    pub cell: usize,
    /// The place in the unit cell.
    pub at: Point,
    /// How far outside the cell the position was, as a share of the cell's width.
    pub excess: f64,
}

impl Location {
    pub fn is_inside(&self) -> bool {
        self.excess <= ROUNDING
    }

    /// Whether it is near enough to be moved onto the mesh.
    pub fn is_near(&self) -> bool {
        self.excess <= SNAP_SHARE
    }

    /// The gradient of each of the cell's functions.
    pub fn gradients(&self, mesh: &Mesh) -> [Point; 27] {
        let (determinant, rows) = cofactors(mesh.jacobian(self.cell, self.at));
        let mut gradients = [[0.0; 3]; 27];
        for (reference, row) in rows[..mesh.dim].iter().enumerate() {
            let row = row.map(|entry| entry / determinant);
            for (gradient, derivative) in
                gradients.iter_mut().zip(shape_derivatives(mesh.dim, self.at, reference))
            {
                (0..3).for_each(|axis| gradient[axis] += derivative * row[axis]);
            }
        }
        gradients
    }

    /// The nodes of the cell with their functions' slopes along an axis of space.
    pub fn slopes<'a>(&self, mesh: &'a Mesh, axis: usize) -> impl Iterator<Item = (u32, f64)> + use<'a> {
        mesh.cell(self.cell).iter().copied().zip(self.gradients(mesh).map(|gradient| gradient[axis]))
    }

    /// The nodes of the cell with their functions' values.
    pub fn weights<'a>(&self, mesh: &'a Mesh) -> impl Iterator<Item = (u32, f64)> + use<'a> {
        mesh.cell(self.cell).iter().copied().zip(shape_values(mesh.dim, self.at))
    }
}

pub struct Locator<'a> {
    mesh: &'a Mesh,
    boxes: RTree<GeomWithData<Rectangle<Point>, usize>>,
    /// Each cell's middle, and the inverse of its Jacobian there.
    frames: Vec<(Point, [Point; 3])>,
}

impl<'a> Locator<'a> {
    pub fn new(mesh: &'a Mesh) -> Self {
        let padded = |cell: usize| {
            let (low, high) = bounds(mesh.cell(cell).iter().map(|&node| mesh.nodes[node as usize]));

            let grown = |corner: Point, sign: f64| {
                std::array::from_fn(|i| corner[i] + sign * BOX_MARGIN * (high[i] - low[i]))
            };
            GeomWithData::new(Rectangle::from_corners(grown(low, -1.0), grown(high, 1.0)), cell)
        };
        let frame = |cell: usize| {
            let (determinant, rows) = cofactors(mesh.jacobian(cell, [0.5; 3]));
            let middle = mesh.nodes[mesh.cell(cell)[mesh.nodes_per_cell() / 2] as usize];
            (middle, rows.map(|row| row.map(|entry| entry / determinant)))
        };

        Self {
            mesh,
            boxes: RTree::bulk_load(parallel::map(mesh.cell_count(), padded)),
            frames: parallel::map(mesh.cell_count(), frame),
        }
    }

    /// Where a point would lie in a cell, were the cell's map affine.
    fn guess(&self, cell: usize, point: Point) -> Point {
        let (middle, inverse) = &self.frames[cell];
        let offset: Point = std::array::from_fn(|i| point[i] - middle[i]);
        inverse.map(|row| 0.5 + dot(&row, &offset))
    }

    /// How far that is from the cell's middle, in widths of the cell.
    fn distance(&self, cell: usize, point: Point) -> f64 {
        self.guess(cell, point).iter().map(|t| (t - 0.5).abs()).fold(0.0, f64::max)
    }

    /// About the location of a point that lies in one of the cells. It gives up sooner than [`Locator::find`] on one that does not, and is
    /// quicker still if the point lies in the cell that is `likely`.
    pub fn find_inside(&self, point: Point, likely: Option<usize>) -> Option<Location> {
        let guessed = likely
            .filter(|&cell| self.distance(cell, point) <= 0.5)
            .map(|cell| self.invert(cell, point, PIXEL_TOLERANCE));
        if guessed.is_some_and(|location| location.is_inside()) {
            return guessed;
        }
        let near = self.candidates(point).into_iter().take_while(|candidate| candidate.0 <= FARTHEST_INSIDE);
        near.map(|(_, cell)| self.invert(cell, point, PIXEL_TOLERANCE)).find(Location::is_inside)
    }

    /// The cells whose boxes hold a point, each after its distance, and the nearest first.
    fn candidates(&self, point: Point) -> Vec<(f64, usize)> {
        let mut candidates = Vec::new();
        let _ = self.boxes.locate_all_at_point_int(point, |cell| {
            candidates.push((self.distance(cell.data, point), cell.data));
            std::ops::ControlFlow::<()>::Continue(())
        });
        candidates.sort_by(|a, b| a.0.total_cmp(&b.0));
        candidates
    }

    /// The best location near a point, or `None` if no cell is near. A slope jumps between cells, so a point that several share
    /// goes to the first of them, whatever the rounding.
    pub fn find(&self, point: Point) -> Option<Location> {
        let mut best: Option<Location> = None;
        for (_, cell) in self.candidates(point) {
            let location = self.invert(cell, point, NEWTON_TOLERANCE);
            if location.excess == 0.0 && location.at.iter().all(|t| (ROUNDING..1.0 - ROUNDING).contains(t)) {
                return Some(location);
            }
            let rank = |location: &Location| (location.excess.max(ROUNDING), location.cell);
            best = best.filter(|best| rank(best) <= rank(&location)).or(Some(location));
        }
        best
    }

    /// The location of every point. One far outside gets some nearby cell, and an infinite excess.
    pub fn find_all(&self, points: &[Point]) -> Vec<Location> {
        let far = |point: Point| {
            // Clamping keeps the squared distances of the search finite.
            let nearest = self.boxes.nearest_neighbor(point.map(|x| x.clamp(-1e150, 1e150)));
            Location { cell: nearest.map_or(0, |nearest| nearest.data), at: [0.5; 3], excess: f64::INFINITY }
        };
        parallel::map(points.len(), |i| self.find(points[i]).unwrap_or_else(|| far(points[i])))
    }

    /// Newton's method on one cell's map, kept near the cell.
    fn invert(&self, cell: usize, point: Point, tolerance: f64) -> Location {
        let mesh = self.mesh;
        let origin = mesh.nodes[mesh.cell(cell)[0] as usize];
        let offsets = mesh.offsets(cell);
        let mut at = self.guess(cell, point).map(|t| t.clamp(0.0, 1.0));
        let mut excess = f64::INFINITY;
        let mut escapes = 0;
        for _ in 0..NEWTON_STEPS {
            let (reached, jacobian) = reference::interpolated(mesh.dim, &offsets, at);
            let miss: Point = std::array::from_fn(|i| point[i] - origin[i] - reached[i]);
            let (determinant, rows) = cofactors(jacobian);
            let step = rows.map(|row| dot(&row, &miss) / determinant);
            if dot(&step, &step) < tolerance {
                excess = at.iter().fold(0.0, |most: f64, t| most.max(-t).max(t - 1.0));
                break;
            }
            let next: Point =
                std::array::from_fn(|i| (at[i] + step[i]).clamp(-NEWTON_REACH, 1.0 + NEWTON_REACH));
            escapes += usize::from((0..3).any(|i| next[i] != at[i] + step[i]));
            if !determinant.is_normal() || escapes == NEWTON_ESCAPES {
                break;
            }
            at = next;
        }
        Location { cell, at: at.map(|t| t.clamp(0.0, 1.0)), excess }
    }
}
