//! The variational family that the settings name.

use super::banded::Banded;
use super::factor::Factor;
use super::family::Family;
use super::point::PointMass;
use super::precision::SparsePrecision;
use super::settings::{FamilyKind, Settings, Start};
use crate::inference::Result;
use crate::model::Discretised;

#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub enum Variational {
    Precision(SparsePrecision),
    Banded(Banded),
    Point(PointMass),
}

impl Variational {
    /// At the start of a run.
    pub(super) fn initial(prior: &dyn Discretised, settings: &Settings) -> Result<Self> {
        let dimension = prior.volumes().len();
        let variance = settings.initial_variance;
        Ok(match settings.family {
            FamilyKind::SparsePrecision => {
                Self::Precision(SparsePrecision::on_mesh(prior, settings.start != Start::Diagonal, variance)?)
            }
            FamilyKind::MeanField => Self::Precision(SparsePrecision::diagonal(dimension, variance)),
            FamilyKind::BandedCovariance => Self::Banded(Banded::new(prior, settings.bandwidth, variance)),
            FamilyKind::Point => Self::Point(PointMass { dimension }),
        })
    }

    /// With the factor that `read` gives, if its kind has one.
    pub fn stored<E>(
        kind: FamilyKind,
        dimension: usize,
        read: impl FnOnce() -> std::result::Result<Factor, E>,
    ) -> std::result::Result<Self, E> {
        Ok(match kind {
            FamilyKind::SparsePrecision | FamilyKind::MeanField => Self::Precision(SparsePrecision(read()?)),
            FamilyKind::BandedCovariance => Self::Banded(Banded(read()?)),
            FamilyKind::Point => Self::Point(PointMass { dimension }),
        })
    }
}

impl std::ops::Deref for Variational {
    type Target = dyn Family;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Precision(family) => family,
            Self::Banded(family) => family,
            Self::Point(family) => family,
        }
    }
}

impl std::ops::DerefMut for Variational {
    fn deref_mut(&mut self) -> &mut Self::Target {
        match self {
            Self::Precision(family) => family,
            Self::Banded(family) => family,
            Self::Point(family) => family,
        }
    }
}
