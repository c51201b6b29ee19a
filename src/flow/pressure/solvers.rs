//! Chooses the means to solve for some fields, and keeps those that fields nearby can share.
//!
//! A factor is best on a small mesh, and for many accurate solves. Otherwise conjugate gradients take over. They are guided by the
//! factor of the field in focus where that is cheap to solve with, and else work on two levels. Flat cells need a matrix.

use std::cell::RefCell;
use std::sync::Arc;

use super::levels::Use;
use super::operator::Operator;
use super::plan::Plan;
use super::rounded::Rounded;
use super::system::{Means, System};
use super::two_level::{Coarse, Matrix, TwoLevel};
use crate::linalg::multigrid::Multigrid;
use crate::linalg::{self, Batch, Lanes, SolveError, parallel};
use crate::timing;

/// A guide serves fields whose difference from its own varies by at most this much. It is preferred to two levels, and its
/// counterpart on the vertices serves, up to the second.
const GUIDED_SPAN: f64 = 8.0;
const CLOSE_SPAN: f64 = 4.0;
/// Fields whose difference varies by less than this have one shape.
const SAME_SHAPE: f64 = 1e-9;
/// A factor repays its making up to this many pressures for each flow that is solved with it, once and often but loosely, and up
/// to this many in all. Each is for two and for three dimensions.
const ROWS_A_SOLVE: [usize; 2] = [10_000, 1_000];
const ROWS_A_LOOSE_FLOW: [usize; 2] = [1_000_000, 4_000];
const FACTORED_ROWS: [usize; 2] = [1_000_000, 40_000];
/// Derivatives are loose from this tolerance on.
const LOOSE: f64 = 1e-3;

/// For each system, if it needs one.
type Guides = Vec<Option<Arc<Multigrid>>>;
type Systems<'a> = Vec<Option<System<'a>>>;

#[derive(Clone, Copy)]
pub enum Method {
    /// Factors, or multigrid where those are too large.
    Matrix,
    /// Those of the field in focus, whatever the mesh's size.
    Guided,
    TwoLevel(Use),
}

pub struct Solvers {
    is_stout: bool,
    /// The field in focus; empty until there is one.
    centre: RefCell<Vec<f64>>,
    /// The inverses at that field, on all nodes and on the vertices.
    guides: RefCell<Option<Guides>>,
    vertex_guides: RefCell<Option<Guides>>,
}

/// How a field differs from another.
struct Difference {
    /// The part that only scales the matrix.
    level: f64,
    /// The range of the rest.
    span: f64,
    /// That of log k alone.
    shape: f64,
}

impl Plan {
    /// Maps the systems that some job needs, side by side.
    fn for_systems<T: Send>(
        &self,
        map: impl Fn(usize) -> Result<T, SolveError> + Sync,
    ) -> Result<Vec<Option<T>>, SolveError> {
        let is_needed =
            |system: usize| self.jobs.iter().any(|job| job.system == system && !job.drive.is_idle());
        parallel::tasks(self.systems.len(), |system| is_needed(system).then(|| map(system)).transpose())
            .into_iter()
            .collect()
    }

    fn system<'a>(&'a self, system: usize, means: Means<'a>) -> System<'a> {
        let (index, shift) = self.systems[system];
        System::new(&self.constraints[index], shift, means)
    }

    /// For each of some fields. `other` may be empty, and is then far from all.
    fn differences(&self, fields: &Batch, other: &[f64]) -> Vec<Difference> {
        let nodes = self.network.unknowns.nodes;
        let mut least = Lanes::splat(f64::INFINITY);
        let mut most = -least;
        let mut sum = Lanes::ZERO;
        for (values, &other) in fields.values[..nodes].iter().zip(other) {
            let difference = *values - Lanes::splat(other);
            least =
                Lanes::from_fn(
                    |lane| if difference[lane] < least[lane] { difference[lane] } else { least[lane] },
                );
            most = Lanes::from_fn(
                |lane| if difference[lane] > most[lane] { difference[lane] } else { most[lane] },
            );
            sum += difference;
        }
        let of_lane = |lane: usize| {
            let level = if self.network.is_scale_free() { sum[lane] / nodes as f64 } else { 0.0 };
            let scalars =
                fields.values.iter().zip(other).skip(nodes).map(|(values, other)| values[lane] - other);
            let (low, high) = linalg::range(scalars.chain([least[lane] - level, most[lane] - level, 0.0]));
            Difference { level, span: high - low, shape: most[lane] - least[lane] }
        };
        (0..fields.width()).map(of_lane).collect()
    }

    fn guides_at(&self, operator: &Operator, lane: usize, lanes: usize) -> Result<Guides, SolveError> {
        let entries: Vec<_> = self
            .constraints
            .iter()
            .map(|constraint| constraint.assemble(operator, |entry| entry[lane]))
            .collect();
        self.for_systems(|system| {
            let (index, shift) = self.systems[system];
            let constraint = &self.constraints[index];
            let matrix =
                constraint.matrix(entries[index].clone(), |node| operator.storage(node)[lane] * shift);
            constraint.inverse(matrix, lanes * self.systems.len()).map(Arc::new)
        })
    }

    fn vertex_guides_at(
        &self,
        operator: &Operator,
        lane: usize,
        rounded: &Rounded,
        purpose: Use,
    ) -> Result<Guides, SolveError> {
        self.for_systems(|system| {
            let (index, shift) = self.systems[system];
            let levels = self.constraints[index].levels(&self.network);
            levels
                .inverse(&self.network, rounded, operator.lumped(shift, lane).as_ref(), purpose)
                .map(Arc::new)
        })
    }

    fn lane_factors(&self, operator: &Operator) -> Result<Systems<'_>, SolveError> {
        let entries: Vec<_> =
            self.constraints.iter().map(|constraint| constraint.assemble(operator, |entry| entry)).collect();
        self.for_systems(|system| {
            let (index, shift) = self.systems[system];
            Ok(self.system(
                system,
                Means::Factors(self.constraints[index].factor(operator, entries[index].clone(), shift)?),
            ))
        })
    }
}

impl Solvers {
    pub fn new(plan: &Plan) -> Self {
        Self {
            is_stout: plan.network.is_stout(),
            centre: RefCell::default(),
            guides: RefCell::default(),
            vertex_guides: RefCell::default(),
        }
    }

    pub fn centre(&self) -> Vec<f64> {
        self.centre.borrow().clone()
    }

    pub fn focus(&self, centre: &[f64]) {
        if *self.centre.borrow() != centre {
            self.centre.replace(centre.to_vec());
            self.release();
        }
    }

    /// Frees the guides until they are needed again.
    pub fn release(&self) {
        self.guides.take();
        self.vertex_guides.take();
    }

    fn is_in_focus(&self, fields: &Batch, lane: usize) -> bool {
        fields.values.iter().map(|values| values[lane]).eq(self.centre.borrow().iter().copied())
    }

    /// The widest span by which some fields differ from the one in focus.
    fn span(&self, plan: &Plan, fields: &Batch) -> f64 {
        plan.differences(fields, &self.centre.borrow())
            .iter()
            .map(|difference| difference.span)
            .fold(0.0, f64::max)
    }

    /// `tolerance` is that of the derivatives.
    pub fn choose(&self, plan: &Plan, fields: &Batch, purpose: Use, tolerance: f64) -> Method {
        let index = plan.network.space().dim() - 2;
        let flows = plan.jobs.iter().filter(|job| !job.drive.is_idle()).count().div_ceil(plan.systems.len());
        let is_beyond = |rows: usize| self.is_stout && plan.network.inner > rows.min(FACTORED_ROWS[index]);
        match purpose {
            _ if is_beyond(usize::MAX) => Method::TwoLevel(purpose),
            Use::Often
                if tolerance >= LOOSE && plan.is_plain() && is_beyond(flows * ROWS_A_LOOSE_FLOW[index]) =>
            {
                Method::TwoLevel(purpose)
            }
            Use::Once if is_beyond(flows * ROWS_A_SOLVE[index]) => {
                // One factor serves a whole scan over the level. In two dimensions, it also beats two levels on a batch.
                let is_scan = fields.width() > 1
                    && plan.differences(fields, &fields.column(0)).iter().all(|own| own.shape < SAME_SHAPE);
                match index == 0 && fields.width() > 1 {
                    true if is_scan && plan.network.is_scale_free()
                        || self.span(plan, fields) <= CLOSE_SPAN =>
                    {
                        Method::Guided
                    }
                    true if is_scan => Method::Matrix,
                    _ => Method::TwoLevel(purpose),
                }
            }
            Use::Once | Use::Often => Method::Matrix,
        }
    }

    /// One of the caches of guides, filled by `make` from an operator and its lane if it is empty.
    fn at_centre(
        &self,
        plan: &Plan,
        cache: &RefCell<Option<Guides>>,
        (operator, fields): (&Operator, &Batch),
        make: &dyn Fn(&Operator) -> Result<Guides, SolveError>,
    ) -> Result<Guides, SolveError> {
        let centre = self.centre.borrow();
        let guides = match cache.take() {
            Some(known) => known,
            None if self.is_in_focus(fields, 0) => make(operator)?,
            None => make(&Operator::new(&plan.network, &Batch::repeat(&centre, Batch::MAX_WIDTH)))?,
        };
        cache.replace(Some(guides.clone()));
        Ok(guides)
    }

    fn two_levels<'a>(
        &self,
        plan: &'a Plan,
        operator: &Operator,
        fields: &Batch,
        purpose: Use,
    ) -> Result<Systems<'a>, SolveError> {
        let _timer = timing::parallel("pressure two-level set-up");
        let network = &plan.network;
        let rounded = Vec::from_iter((0..fields.width()).map(|lane| Arc::new(operator.rounded(lane))));
        let from_centre = plan.differences(fields, &self.centre.borrow());
        let from_first = plan.differences(fields, &fields.column(0));
        // The guides of each lane, and the level by which its field differs from theirs.
        let mut by_lane: Vec<(Guides, f64)> = Vec::new();
        for (lane, (from_centre, from_first)) in from_centre.iter().zip(from_first).enumerate() {
            by_lane.push(if from_centre.span <= CLOSE_SPAN {
                let make = |operator: &Operator| {
                    plan.vertex_guides_at(operator, 0, &operator.rounded(0), Use::Often)
                };
                (self.at_centre(plan, &self.vertex_guides, (operator, fields), &make)?, from_centre.level)
            } else if lane > 0 && from_first.span < SAME_SHAPE {
                (by_lane[0].0.clone(), by_lane[0].1 + from_first.level)
            } else {
                (plan.vertex_guides_at(operator, lane, &rounded[lane], purpose)?, 0.0)
            });
        }
        plan.for_systems(|system| {
            let (index, shift) = plan.systems[system];
            let levels = plan.constraints[index].levels(network);
            let matrix = |(lane, (guides, level)): (usize, &(Guides, f64))| {
                let coarse: Coarse = (guides[system].clone()?, (-level).exp());
                Some(Matrix::new(
                    network.space(),
                    levels,
                    rounded[lane].clone(),
                    operator.lumped(shift, lane),
                    coarse,
                ))
            };
            let matrices = by_lane.iter().enumerate().filter_map(matrix).collect();
            Ok(plan.system(system, Means::TwoLevel(TwoLevel::new(network.space(), levels, matrices))))
        })
    }

    fn matrices<'a>(
        &self,
        plan: &'a Plan,
        operator: &Operator,
        fields: &Batch,
        is_guided: bool,
    ) -> Result<Systems<'a>, SolveError> {
        let _timer = timing::parallel("pressure factors");
        let wants_own = !is_guided && plan.is_small();
        if wants_own && fields.width() > 1 {
            return plan.lane_factors(operator);
        }
        if self.centre.borrow().is_empty() {
            self.focus(&fields.column(0));
        }
        let is_centre = (0..fields.width()).all(|lane| self.is_in_focus(fields, lane));
        let from_centre = plan.differences(fields, &self.centre.borrow());
        let is_within = |span: f64| is_centre || !wants_own && from_centre.iter().all(|own| own.span <= span);
        let is_near = is_within(GUIDED_SPAN);
        let inverses = Lanes::from_fn(|lane| (-from_centre.get(lane).unwrap_or(&from_centre[0]).level).exp());
        let by_lane: Vec<Guides> = match is_near {
            true => vec![self.at_centre(plan, &self.guides, (operator, fields), &|operator| {
                plan.guides_at(operator, 0, 1)
            })?],
            false => (0..fields.width())
                .map(|lane| plan.guides_at(operator, lane, fields.width()))
                .collect::<Result<_, _>>()?,
        };
        plan.for_systems(|system| {
            let guides = Vec::from_iter(by_lane.iter().filter_map(|guides| guides[system].clone()));
            let means = match &guides[..] {
                [only] if only.is_exact() && !is_centre && is_within(SAME_SHAPE) => {
                    Means::Scaled(only.clone(), inverses)
                }
                _ => Means::Guides { guides, are_own: is_centre || !is_near },
            };
            Ok(plan.system(system, means))
        })
    }

    /// For the fields of an operator.
    pub fn systems<'a>(
        &self,
        plan: &'a Plan,
        operator: &Operator,
        fields: &Batch,
        method: Method,
    ) -> Result<Systems<'a>, SolveError> {
        match method {
            Method::Matrix => self.matrices(plan, operator, fields, false),
            Method::Guided => self.matrices(plan, operator, fields, true),
            Method::TwoLevel(purpose) => self.two_levels(plan, operator, fields, purpose),
        }
    }
}
