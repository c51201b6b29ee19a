//! The prior of one shape, and how the measurements see it.

use std::sync::Arc;

use super::rows::Rows;
use super::split::Split;
use crate::inference::{Result, Target};
use crate::linalg::{Mat, View, dense};

/// The learned terms of the mean and the unknowns beside the field, as fields, and J times them. No range changes those.
pub struct Terms {
    fields: Mat,
    seen: Mat,
}

impl Terms {
    pub fn new(target: &Target, rows: &Rows) -> Result<Self> {
        let mut fields = target.priors.terms().subcols(target.level.learned_terms(target.priors)).to_owned();
        for (index, scalar) in target.unknowns().indexed() {
            fields.append(Mat::picks(fields.nrows(), &[index]).scaled(scalar.spread).view());
        }
        Ok(Self { seen: rows.observe(&fields)?, fields })
    }
}

/// Its scalars b are the prior's level if that is free, and then the [`Terms`]. Their fields are R.
pub struct Slice<'a> {
    pub split: Split<'a>,
    /// G = J·C·Jᵀ.
    pub gram: Mat,
    pub has_level: bool,
    terms: Arc<Terms>,
    /// J·R.
    pub seen_scalars: Mat,
}

impl<'a> Slice<'a> {
    pub fn new(target: &Target, rows: &Rows, terms: Arc<Terms>, split: Split<'a>, gram: Mat) -> Result<Self> {
        let has_level = !target.holds_level();
        let mut seen_scalars = if has_level {
            rows.observe(&Mat::of(&split.response[..]))?
        } else {
            Mat::zeros(rows.count(), 0)
        };
        seen_scalars.append(terms.seen.view());
        Ok(Self { split, gram, has_level, terms, seen_scalars })
    }

    fn level(&self) -> Option<View<'_>> {
        self.has_level.then(|| View::of(&self.split.response))
    }

    /// sum += R·b.
    pub fn add_scalars(&self, b: &Mat, sum: &mut Mat) {
        self.level()
            .into_iter()
            .for_each(|level| dense::add_product(sum, 1.0, level, b.subrows(0..1).view()));
        dense::add_product(
            sum,
            1.0,
            self.terms.fields.view(),
            b.subrows(usize::from(self.has_level)..b.nrows()).view(),
        );
    }

    /// Rᵀ·x.
    pub fn along_scalars(&self, x: &Mat) -> Mat {
        let mut sums = Mat::zeros(self.seen_scalars.ncols(), x.ncols());
        self.level()
            .into_iter()
            .for_each(|level| sums.set_rows(0, &dense::product(level.transpose(), x.view())));
        sums.set_rows(usize::from(self.has_level), &dense::product(self.terms.fields.transpose(), x.view()));
        sums
    }
}
