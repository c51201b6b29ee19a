//! G = J·C·Jᵀ, the covariance that the prior without its level gives to the rows.
//!
//! With the prior's operator A and the covariance M of its load, that is Yᵀ·M·Y for the roots Y = A⁻¹·Jᵀ. Under a [`Detour`] the roots
//! change by a function of the vertices alone, so G follows at any range nearby for the price of solves there.

use std::ops::Range;
use std::sync::OnceLock;

use super::rows::Rows;
use super::split::{Detour, Split, without};
use crate::inference::Result;
use crate::linalg::{Mat, dense, parallel, runs};
use crate::model::OnVertices;
use crate::timing;

/// Columns of G that are formed at a time.
const BLOCK: usize = 64;

/// aᵀ·b where that is symmetric. `part` gives some columns of b.
fn symmetric_product(a: &Mat, mut part: impl FnMut(Range<usize>) -> Mat) -> Mat {
    let count = a.ncols();
    let mut lower = Mat::zeros(count, count);
    for block in runs(0..count, BLOCK) {
        let below = dense::product(a.subcols(block.start..count).transpose(), part(block.clone()).view());
        for (j, part) in block.clone().zip(below.columns()) {
            lower.column_mut(j)[block.start..].copy_from_slice(part);
        }
    }
    Mat::from_fn(count, count, |i, j| lower[(i.max(j), i.min(j))])
}

/// The covariance of all rows but the last, given the last.
fn conditional(gram: &Mat) -> Mat {
    let last = gram.nrows() - 1;
    Mat::from_fn(last, last, |i, j| gram[(i, j)] - gram[(i, last)] * gram[(j, last)] / gram[(last, last)])
}

/// All that G at other ranges needs of one. Its rows are those of J, give or take the volume average, and then that average.
pub struct Origin<'a> {
    split: Split<'a>,
    vertices: &'a dyn OnVertices,
    gram: Mat,
    /// The rows, and M times their roots, each restricted to the vertices.
    loads: Mat,
    crossed: Mat,
    /// The vertices' own response to those loads, once another range needs it.
    responses: OnceLock<Mat>,
}

/// The covariance of some rows and then the volume average, given that of the rows, and theirs with the average.
fn bordered(gram: &Mat, covariances: Vec<f64>, split: &Split) -> Mat {
    let count = gram.nrows();
    let last = [covariances, vec![split.level_variance]].concat();
    Mat::from_fn(count + 1, count + 1, |i, j| if i.max(j) < count { gram[(i, j)] } else { last[i.min(j)] })
}

impl<'a> Origin<'a> {
    /// The volume average is in the covariance already, and is added to the other two.
    fn new(
        vertices: &'a dyn OnVertices,
        split: &Split<'a>,
        [gram, mut loads, mut crossed]: [Mat; 3],
    ) -> Self {
        loads.append(vertices.restricted(&Mat::of(&split.shares[..])).view());
        crossed.append(vertices.restricted(&split.load).view());
        Self { split: split.clone(), vertices, gram, loads, crossed, responses: OnceLock::new() }
    }

    /// The split and G of another range.
    pub fn moved(&self, to: &'a dyn OnVertices) -> Result<(Split<'a>, Mat)> {
        let Self { split, vertices: from, loads, .. } = self;
        let own = parallel::try_shared(&self.responses, || from.respond(loads.clone()))?;
        let change = to.respond(loads.clone())?.plus(-1.0, own);
        let of_average = change.select_columns(&[change.ncols() - 1]);
        let split = split.by_detour(Detour { from: *from, to }, &of_average)?;
        let _timer = timing::parallel("low-rank algebra");
        let added =
            dense::product(change.transpose(), from.load_covariance(&change).plus(2.0, &self.crossed).view());
        Ok((split, conditional(&added.symmetric_part().plus(1.0, &self.gram))))
    }
}

/// [`new`] for rows on the vertices, and the split that they are projected by.
fn on_vertices<'a>(
    rows: &Rows,
    split: &Split<'a>,
    vertices: &'a dyn OnVertices,
    leads_on: bool,
) -> Result<(Mat, Option<Origin<'a>>)> {
    let loads = || rows.jacobian.subrows(0..vertices.count());
    let roots = vertices.respond(loads())?;
    let gram = symmetric_product(&roots, |some| vertices.load_covariance(&roots.subcols(some).to_owned()));
    let gram = bordered(&gram, roots.weighted_sums(vertices.restricted(&split.load).values()), split);
    let origin = || Origin::new(vertices, split, [gram.clone(), loads(), vertices.load_covariance(&roots)]);
    Ok((conditional(&gram), leads_on.then(origin)))
}

/// G for a split without a detour. If it is to lead to other ranges, and can, it also makes an origin of that.
pub fn new<'a>(rows: &Rows<'a>, split: &Split<'a>, leads_on: bool) -> Result<(Mat, Option<Origin<'a>>)> {
    let _timer = timing::parallel("low-rank algebra");
    if let Some(vertices) = rows.projection.filter(|own| own.is_by(split.prior)).map(|own| own.vertices) {
        return on_vertices(rows, split, vertices, leads_on);
    }
    let vertices = split.prior.on_vertices().filter(|_| leads_on);
    let gradients = without(rows.gradients()?, &split.shares, &split.response);
    let loads = vertices.map(|vertices| vertices.restricted(&gradients));
    let roots = split.respond_wholly(gradients)?;
    let mut crossed = Mat::with_room(vertices.map_or(0, OnVertices::count), roots.ncols() + 1);
    let gram = symmetric_product(&roots, |some| {
        let loads = split.prior.load_covariance(&roots.subcols(some).to_owned());
        vertices.iter().for_each(|vertices| crossed.append(vertices.restricted(&loads).view()));
        loads
    });
    let origin = vertices.zip(loads).map(|(vertices, loads)| {
        let whole = bordered(&gram, roots.weighted_sums(split.load.values()), split);
        Origin::new(vertices, split, [whole, loads, crossed])
    });
    Ok((gram, origin))
}
