//! From a range and a standard deviation to the operator and its δ, for one range or a grid of them.

use std::f64::consts::PI;
use std::sync::{Arc, OnceLock};

use super::blocks::Blocks;
use super::constant::Constant;
use super::field::{FieldPrior, Kind};
use super::operators::Operators;
use super::preconditioner::LastInverse;
use super::scales::Scales;
use super::slab::Slab;
use super::terms;
use crate::fem::Space;
use crate::fem::diffusion::Coefficients;
use crate::linalg::{Mat, SolveError, parallel};
use crate::mesh::Point;
use crate::model::{CONSTANT_SPREAD, Hyper, Prior, PriorFamily, RANGE_STEP, Revision, Shape, Unknowns};

/// κ²·size² of [`Correlation::Domain`].
const DOMAIN_KAPPA2: f64 = 4e-4;
/// The least κ²·size². A smaller one would change only the variance of the level, which is flat long before, and
/// would make the operator singular to working precision.
const LEAST_KAPPA2: f64 = 1e-7;
/// The range in the middle of its grid, and the one beyond which the field's spread within the domain grows no more, over its size.
const MIDDLE_RANGE: f64 = 0.5;
const SATURATED_RANGE: f64 = 2.0;

/// The tolerance of Q times the terms of the mean, on which the split between them and the field depends.
const TERM_TOLERANCE: f64 = 1e-6;
/// That of the further terms. They are not much wider than the field is, so their split from it is less delicate.
const FURTHER_TOLERANCE: f64 = 1e-3;

/// The distance over which the field is correlated.
#[derive(Clone, Debug, PartialEq)]
pub enum Correlation {
    /// κ² = 4·10⁻⁴/size², which is the paper's 10⁻⁴ on its domain: far longer than the mesh.
    Domain,
    Kappa2(f64),
    /// The distance at which the correlation has fallen to about 0.14: one, or one for each axis.
    Range(Vec<f64>),
    /// One range for all axes, which the data choose.
    Learned,
}

/// All that defines a prior but its mean.
#[derive(Clone, Debug)]
pub struct Recipe {
    pub kind: Kind,
    pub correlation: Correlation,
    /// Whether an SPDE prior learns local scales.
    pub is_adaptive: bool,
    pub robin: bool,
    /// Whether the Robin term and the variance allow for a thin domain.
    pub fits_slabs: bool,
    /// Whether a smooth trend in the mean is learned.
    pub trend: bool,
    /// The standard deviation or δ, unless they are to be learned.
    pub sigma: Option<f64>,
    pub precision: Option<f64>,
}

pub struct Priors {
    space: Arc<Space>,
    recipe: Recipe,
    mean: Arc<[f64]>,
    unknowns: Arc<Unknowns>,
    /// The diagonal of H, whose determinant is one.
    anisotropy: Point,
    /// The longest side of the mesh or of its site: as it is, and in coordinates in which the correlation is isotropic.
    size: f64,
    scaled_size: f64,
    slab: Option<Slab>,
    scales: Scales,
    /// The terms of the mean that a revision has added, and the factor on them.
    further_terms: Arc<Mat>,
    further_spread: f64,
    /// One for each shape. Each is made when it is first needed, and shared with all revisions.
    fields: Arc<[OnceLock<FieldPrior>]>,
    /// The same with this family's mean and scales.
    members: Vec<OnceLock<Arc<dyn Prior + Send>>>,
    /// The same with rows for the scalars.
    blocks: Vec<OnceLock<Blocks>>,
    terms: OnceLock<Mat>,
    term_pulls: Vec<OnceLock<Mat>>,
    last_inverse: Arc<LastInverse>,
}

fn for_each_shape<T, All: FromIterator<OnceLock<T>>>() -> All {
    (0..Shape::COUNT).map(|_| OnceLock::new()).collect()
}

fn geometric_mean(ranges: &[f64]) -> f64 {
    ranges.iter().map(|range| range.powf(1.0 / ranges.len() as f64)).product()
}

impl Priors {
    /// For a field without scalars beside it.
    pub fn new(space: Arc<Space>, recipe: Recipe, mean: Vec<f64>) -> Self {
        let mut anisotropy = [1.0; 3];
        if let Correlation::Range(ranges) = &recipe.correlation {
            for (factor, range) in anisotropy.iter_mut().zip(ranges) {
                *factor = (range / geometric_mean(ranges)).powi(2);
            }
        }
        let (low, high) = space.mesh.focus();
        Self {
            unknowns: Arc::new(Unknowns::new(mean.len(), Vec::new())),
            blocks: for_each_shape(),
            size: space.mesh.focus_size(),
            scaled_size: (0..3).map(|i| (high[i] - low[i]) / anisotropy[i].sqrt()).fold(0.0, f64::max),
            slab: if recipe.fits_slabs { Slab::of(&space, anisotropy) } else { None },
            members: for_each_shape(),
            scales: Scales::default(),
            further_terms: Arc::default(),
            further_spread: 0.0,
            fields: for_each_shape(),
            terms: OnceLock::new(),
            last_inverse: Arc::default(),
            term_pulls: for_each_shape(),
            mean: mean.into(),
            anisotropy,
            recipe,
            space,
        }
    }

    pub fn beside(self, unknowns: Arc<Unknowns>) -> Self {
        Self { unknowns, ..self }
    }

    /// The prior of the field alone.
    pub fn at(&self, shape: Shape) -> &Arc<dyn Prior + Send> {
        parallel::shared(&self.members[shape.index()], || match self.recipe.kind {
            Kind::Constant => Arc::new(Constant::new(&self.space, self.mean.clone())),
            Kind::Spde | Kind::Laplacian => {
                Arc::new(self.varying(shape).with(self.mean.clone(), self.scales.clone()))
            }
        })
    }

    /// With the mean of the family that first needed it, and without scales.
    pub(super) fn varying(&self, shape: Shape) -> &FieldPrior {
        parallel::shared(&self.fields[shape.index()], || {
            let coefficients = self.coefficients(shape);
            let operators = match shape == Shape::default() {
                true => Operators::new(self.space.clone(), self.recipe.kind == Kind::Spde, coefficients),
                false => self.varying(Shape::default()).parts.with(coefficients),
            };
            FieldPrior::new(operators, self.mean.clone(), self.learns_range(), self.last_inverse.clone())
        })
    }

    /// The range, if the prior is given by one; over several axes, their geometric mean.
    pub fn range(&self, shape: Shape) -> Option<f64> {
        match &self.recipe.correlation {
            Correlation::Domain | Correlation::Kappa2(_) => None,
            Correlation::Range(ranges) => Some(geometric_mean(ranges)),
            Correlation::Learned => {
                Some(MIDDLE_RANGE * self.size * (RANGE_STEP * f64::from(shape.range)).exp())
            }
        }
    }

    /// The standard deviation of log k within the domain, which is what σ's hyperprior is of.
    pub fn spread(&self, hyper: &Hyper) -> f64 {
        (self.reference_precision(hyper.shape()) / hyper.prior()).sqrt()
    }

    /// The standard deviation that δ stands for, if the prior is a Matérn field with a range.
    pub fn sigma(&self, hyper: &Hyper) -> Option<f64> {
        let shape = hyper.shape();
        (self.recipe.kind == Kind::Spde && self.range(shape).is_some())
            .then(|| (self.unit_variance(shape) / hyper.prior()).sqrt())
    }

    /// κ² = 8ν/range², for the smoothness ν = 2 − d/2.
    fn kappa2_of(&self, range: f64) -> f64 {
        8.0 * (2.0 - self.space.dim() as f64 / 2.0) / range.powi(2)
    }

    fn coefficients(&self, shape: Shape) -> Coefficients {
        let wanted = match (&self.recipe.correlation, self.range(shape)) {
            (_, Some(range)) => self.kappa2_of(range),
            (Correlation::Kappa2(kappa2), _) => *kappa2,
            _ => DOMAIN_KAPPA2 / self.size.powi(2),
        };
        let kappa2 = wanted.max(LEAST_KAPPA2 / self.scaled_size.powi(2));
        // β = κ/√2 brings the variance at a flat wall close to that of the interior.
        let robin = if self.recipe.robin { (kappa2 / 2.0).sqrt() } else { 0.0 };
        let slab = self.slab.filter(|_| self.recipe.kind == Kind::Spde);
        let flat_sides = slab.zip(self.range(shape)).and_then(|(slab, range)| slab.flat_sides(range, robin));
        Coefficients { kappa2, anisotropy: self.anisotropy, robin, flat_sides }
    }

    /// The variance of an unbounded SPDE field at δ = 1.
    fn matern_variance(&self, kappa2: f64) -> f64 {
        if self.space.dim() == 2 { 1.0 / (4.0 * PI * kappa2) } else { 1.0 / (8.0 * PI * kappa2.sqrt()) }
    }

    /// At each node, the variance of the waves that are too short for the mesh, where the local scale is one.
    pub fn unresolved_variances(&self, hyper: &Hyper) -> Vec<f64> {
        if self.recipe.kind != Kind::Spde {
            return vec![0.0; self.space.node_count()];
        }
        let kappa = self.coefficients(hyper.shape()).kappa2.sqrt();
        // The mesh holds as many waves as it has nodes. The rest is the spectrum's integral beyond their wavenumber.
        let share = |spacing: f64| match self.space.dim() {
            2 => 1.0 / (1.0 + 4.0 * PI / (kappa * spacing).powi(2)),
            _ => {
                let ratio = kappa * spacing / (6.0 * PI * PI).cbrt();
                (ratio.atan() + ratio / (1.0 + ratio * ratio)) * 2.0 / PI
            }
        };
        let all = self.matern_variance(kappa * kappa) / hyper.prior();
        self.space.spacings().into_iter().map(|spacing| all * share(spacing)).collect()
    }

    /// The variance that the prior loses at a node beyond a well-field's site, whose cells are longer than the range, and so average
    /// the field. What is left there is that of white noise: the diagonal of M⁻¹, which is about 2/volume, over δ·κ⁴.
    pub fn averaged_variance(&self, hyper: &Hyper, node: usize) -> f64 {
        let shape = hyper.shape();
        if self.recipe.kind != Kind::Spde {
            return 0.0;
        }
        let kappa2 = self.coefficients(shape).kappa2;
        let kept = 2.0 / (self.at(shape).volumes()[node].abs() * kappa2 * kappa2);
        (self.reference_precision(shape) - kept).max(0.0) / hyper.prior()
    }

    /// The variance of the SPDE prior at δ = 1, far from the walls.
    pub fn unit_variance(&self, shape: Shape) -> f64 {
        let Coefficients { kappa2, flat_sides, .. } = self.coefficients(shape);
        let slab = flat_sides.and(self.slab);
        self.matern_variance(kappa2) * slab.map_or(1.0, |slab| slab.variance_factor(kappa2.sqrt()))
    }
}

impl PriorFamily for Priors {
    fn unknowns(&self) -> &Unknowns {
        &self.unknowns
    }
    fn learns_range(&self) -> bool {
        self.recipe.correlation == Correlation::Learned
    }

    fn member(&self, shape: Shape) -> &dyn Prior {
        if self.unknowns.is_plain() {
            return &**self.at(shape);
        }
        self.blocks[shape.index()]
            .get_or_init(|| Blocks::new(vec![self.at(shape).clone()], self.unknowns.clone()))
    }

    fn release_but(&self, kept: &[Shape]) {
        let others = self
            .fields
            .iter()
            .enumerate()
            .filter(|(index, _)| kept.iter().all(|shape| shape.index() != *index));
        others.filter_map(|(_, field)| field.get()).for_each(FieldPrior::release);
    }

    fn fixed_precision(&self, shape: Shape) -> Option<f64> {
        if self.recipe.kind == Kind::Constant {
            return Some(self.recipe.sigma.unwrap_or(CONSTANT_SPREAD).powi(-2));
        }
        self.recipe.sigma.map(|sigma| self.unit_variance(shape) / (sigma * sigma)).or(self.recipe.precision)
    }

    fn terms(&self) -> &Mat {
        self.terms.get_or_init(|| {
            let terms = match self.recipe.trend {
                true => {
                    terms::with_trend(&self.space.mesh, self.at(Shape::default()).volumes(), self.anisotropy)
                }
                false => terms::constant(&self.space.mesh),
            };
            let entry = |i: usize, j: usize| terms.column(j).get(i).copied().unwrap_or(0.0);
            let mut all = Mat::with_room(self.unknowns.count(), terms.ncols() + self.further_terms.ncols());
            all.append(Mat::from_fn(self.unknowns.count(), terms.ncols(), entry).view());
            if self.further_terms.ncols() > 0 {
                all.append(self.further_terms.view());
            }
            all.map(
                |_, column, value| if column < terms.ncols() { value } else { value * self.further_spread },
            )
        })
    }

    fn term_pulls(&self, shape: Shape) -> Result<&Mat, SolveError> {
        let known = &self.term_pulls[shape.index()];
        if let Some(pulls) = known.get() {
            return Ok(pulls);
        }
        let prior = self.member(shape);
        let own = self.terms().subcols(0..self.terms().ncols() - self.further_terms.ncols());
        let mut pulls = prior.apply_precision(&own.to_owned(), TERM_TOLERANCE)?;
        if self.further_terms.ncols() > 0 {
            pulls.append(
                prior
                    .apply_precision(&self.further_terms, FURTHER_TOLERANCE)?
                    .scaled(self.further_spread)
                    .view(),
            );
        }
        Ok(known.get_or_init(|| pulls))
    }

    fn is_adaptive(&self) -> bool {
        self.recipe.is_adaptive
    }

    fn revised(&self, Revision { terms, spread, shift, scales }: &Revision) -> Box<dyn PriorFamily> {
        let mut mean = self.mean.to_vec();
        mean.iter_mut().zip(shift).for_each(|(mean, shift)| *mean += shift);
        Box::new(Self {
            space: self.space.clone(),
            recipe: self.recipe.clone(),
            mean: mean.into(),
            unknowns: self.unknowns.clone(),
            scales: Scales::new(scales),
            further_terms: terms.clone(),
            further_spread: *spread,
            fields: self.fields.clone(),
            members: for_each_shape(),
            blocks: for_each_shape(),
            terms: OnceLock::new(),
            term_pulls: for_each_shape(),
            last_inverse: self.last_inverse.clone(),
            ..*self
        })
    }

    fn flattest(&self, field: &[f64], directions: &Mat) -> Result<Mat, SolveError> {
        super::flattest::coefficients(&self.space, field, directions)
    }

    fn reference_precision(&self, shape: Shape) -> f64 {
        if self.recipe.kind != Kind::Spde {
            return self.at(shape).natural_precision();
        }
        let kappa2 = self.coefficients(shape).kappa2.max(self.kappa2_of(SATURATED_RANGE * self.scaled_size));
        self.matern_variance(kappa2) * self.slab.map_or(1.0, |slab| slab.variance_factor(kappa2.sqrt()))
    }
}
