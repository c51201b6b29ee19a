//! Makes the variational family that the settings name.

use super::banded::Banded;
use super::factor::Factor;
use super::family::Family;
use super::point::PointMass;
use super::precision::SparsePrecision;
use super::settings::{FamilyKind, Settings, Start};
use crate::inference::Result;
use crate::model::Discretised;
use crate::store::{Store, StoreError};

/// The family at the start of a run.
pub(super) fn initial(prior: &dyn Discretised, settings: &Settings) -> Result<Box<dyn Family>> {
    let dimension = prior.volumes().len();
    let variance = settings.initial_variance;
    Ok(match settings.family {
        FamilyKind::SparsePrecision => {
            Box::new(SparsePrecision::on_mesh(prior, settings.start != Start::Diagonal, variance)?)
        }
        FamilyKind::MeanField => Box::new(SparsePrecision::diagonal(dimension, variance)),
        FamilyKind::BandedCovariance => Box::new(Banded::new(prior, settings.bandwidth, variance)),
        FamilyKind::Point => Box::new(PointMass { dimension }),
    })
}

/// A family as `save` stored it.
pub fn load_family(
    kind: FamilyKind,
    store: &Store,
    dimension: usize,
) -> std::result::Result<Box<dyn Family>, StoreError> {
    Ok(match kind {
        FamilyKind::SparsePrecision | FamilyKind::MeanField => {
            Box::new(SparsePrecision(Factor::load(store, dimension)?))
        }
        FamilyKind::BandedCovariance => Box::new(Banded(Factor::load(store, dimension)?)),
        FamilyKind::Point => Box::new(PointMass { dimension }),
    })
}
