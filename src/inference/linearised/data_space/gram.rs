//! G = J·C·Jᵀ, the covariance that the prior without its level gives to the rows.
//!
//! With the prior's operator A and the covariance M of its load, that is Yᵀ·M·Y for the roots Y = A⁻¹·Jᵀ. Under a [`Detour`] the roots
//! change by a function of the vertices alone, so G follows at any range nearby for the price of solves there.

use std::ops::Range;

use super::rows::Rows;
use super::split::{Detour, Split, without};
use crate::inference::Result;
use crate::linalg::{Mat, dense, runs};
use crate::model::{OnVertices, Prior};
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
    prior: &'a dyn Prior,
    vertices: &'a dyn OnVertices,
    gram: Mat,
    /// The rows, and M times their roots, each restricted to the vertices.
    loads: Mat,
    crossed: Mat,
}

impl<'a> Origin<'a> {
    /// Adds the volume average to some rows. `roots` gives Yᵀ times its argument, which is M times that average's root.
    fn new(
        vertices: &'a dyn OnVertices,
        split: &Split<'a>,
        [gram, mut loads, mut crossed]: [Mat; 3],
        roots: impl FnOnce(&Mat) -> Vec<f64>,
    ) -> Result<Self> {
        let shares = Mat::of(&split.shares[..]);
        let load = split.prior.load_covariance(&split.respond_wholly(shares.clone())?);
        let last = [roots(&load), vec![split.level_variance]].concat();
        let count = gram.nrows();
        let gram =
            Mat::from_fn(
                count + 1,
                count + 1,
                |i, j| if i.max(j) < count { gram[(i, j)] } else { last[i.min(j)] },
            );
        loads.append(vertices.restricted(shares).view());
        crossed.append(vertices.restricted(load).view());
        Ok(Self { prior: split.prior, vertices, gram, loads, crossed })
    }

    pub fn split_at(&self, to: &'a dyn OnVertices) -> Result<Split<'a>> {
        Split::new(self.prior, Some(Detour { from: self.vertices, to }))
    }

    pub fn gram_at(&self, to: &dyn OnVertices) -> Result<Mat> {
        let change = to.respond(self.loads.clone())?.plus(-1.0, &self.vertices.respond(self.loads.clone())?);
        let _timer = timing::parallel("low-rank algebra");
        let added =
            dense::product(change.transpose(), to.load_covariance(&change).plus(2.0, &self.crossed).view());
        Ok(conditional(&added.symmetric_part().plus(1.0, &self.gram)))
    }
}

/// For rows on the vertices, and the split that they are projected by.
fn on_vertices<'a>(rows: &Rows, split: &Split<'a>, vertices: &'a dyn OnVertices) -> Result<Origin<'a>> {
    let loads = rows.jacobian.subrows(0..vertices.count());
    let roots = vertices.respond(loads.clone())?;
    let crossed = vertices.load_covariance(&roots);
    let gram = symmetric_product(&roots, |some| crossed.subcols(some).to_owned());
    Origin::new(vertices, split, [gram, loads, crossed], |load| {
        roots.weighted_sums(vertices.restricted(load.clone()).values())
    })
}

/// G for a split without a detour. If it is to lead to other ranges, and can, it also makes an origin of that.
pub fn new<'a>(rows: &Rows<'a>, split: &Split<'a>, leads_on: bool) -> Result<(Mat, Option<Origin<'a>>)> {
    let _timer = timing::parallel("low-rank algebra");
    if let Some(vertices) = rows.projection.filter(|own| own.is_by(split.prior)).map(|own| own.vertices) {
        let origin = on_vertices(rows, split, vertices)?;
        return Ok((conditional(&origin.gram), leads_on.then_some(origin)));
    }
    let vertices = split.prior.on_vertices().filter(|_| leads_on);
    let gradients = without(rows.gradients(0..rows.count())?, &split.shares, &split.response);
    let loads = vertices.map(|vertices| vertices.restricted(gradients.clone()));
    let roots = split.respond_wholly(gradients)?;
    let mut crossed = Mat::with_room(vertices.map_or(0, OnVertices::count), roots.ncols() + 1);
    let gram = symmetric_product(&roots, |some| {
        let loads = split.prior.load_covariance(&roots.subcols(some).to_owned());
        vertices.iter().for_each(|vertices| crossed.append(vertices.restricted(loads.clone()).view()));
        loads
    });
    let origin = |(vertices, loads)| {
        Origin::new(vertices, split, [gram.clone(), loads, crossed], |load| {
            roots.weighted_sums(load.values())
        })
    };
    let origin = vertices.zip(loads).map(origin).transpose()?;
    Ok((gram, origin))
}
