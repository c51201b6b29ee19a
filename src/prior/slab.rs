//! A domain that is thin along one direction, such as an aquifer or a section of one.
//!
//! Where the range exceeds the thickness h, the field is constant across the slab, and along it a Matérn field
//! of one dimension less. A Robin term β on the flat sides then adds 2β/h to κ². With β = 2h/range², that is
//! just what the smoother field needs for its correlation to fall to 0.14 at the same range.

use crate::fem::Space;
use crate::fem::diffusion::{Coefficients, FlatSides};
use crate::linalg::dot;
use crate::mesh::Point;

/// The flat sides' share of the boundary, in two and in three dimensions, of a box three times as wide as thick.
const FLAT_SHARE: [f64; 2] = [0.75, 0.6];
/// The slab's variance over that of an unbounded field is a/(κh) + b·κh, in two and in three dimensions. The
/// first term is that of the mode that is constant across it, and the second is fitted to the sum of the others.
const VARIANCE_TERMS: [(f64, f64); 2] = [(1.71, 0.139), (1.0, 0.2)];
const POWER_STEPS: usize = 30;

/// In coordinates in which the correlation is isotropic.
#[derive(Clone, Copy)]
pub struct Slab {
    dim: usize,
    normal: Point,
    thickness: f64,
}

impl Slab {
    pub fn of(space: &Space, anisotropy: Point) -> Option<Self> {
        let points = space.mesh.outer_faces().into_iter().flat_map(|face| space.face_points(face));
        let normals: Vec<Point> =
            points.map(|point| Coefficients::scaled(anisotropy, point.normal)).collect();
        let area = |normal: &Point| dot(normal, normal).sqrt();
        // The direction that most of the boundary faces: the leading eigenvector of Σ n·nᵀ·area.
        let moments: [Point; 3] = std::array::from_fn(|i| {
            std::array::from_fn(|j| {
                normals.iter().map(|n| n[i] * n[j] / area(n).max(f64::MIN_POSITIVE)).sum()
            })
        });
        let mut normal = moments.into_iter().max_by(|a, b| area(a).total_cmp(&area(b)))?;
        for _ in 0..POWER_STEPS {
            let image = moments.map(|row| dot(&row, &normal) / area(&normal));
            normal = image.map(|entry| entry / area(&image));
        }
        let flat: f64 = normals
            .iter()
            .filter(|&&n| Coefficients::is_flat(n, normal))
            .map(|n| dot(n, &normal).abs())
            .sum();
        let thickness = 2.0 * space.weights.iter().sum::<f64>() / flat;
        let dim = space.dim();
        (flat > FLAT_SHARE[dim - 2] * normals.iter().map(area).sum::<f64>()).then_some(Self {
            dim,
            normal,
            thickness,
        })
    }

    /// The Robin term of the flat sides, if the slab is thin enough for it to be below a wall's.
    pub fn flat_sides(&self, range: f64, wall: f64) -> Option<FlatSides> {
        let robin = 2.0 * self.thickness / range.powi(2);
        (robin < wall).then_some(FlatSides { normal: self.normal, robin })
    }

    /// By how much the variance then exceeds that of an unbounded field.
    pub fn variance_factor(&self, kappa: f64) -> f64 {
        let (constant, others) = VARIANCE_TERMS[self.dim - 2];
        let width = (kappa * self.thickness).min((constant / others).sqrt());
        (constant / width + others * width).max(1.0)
    }
}
