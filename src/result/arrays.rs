//! A fit as the named arrays of `posterior.h5`, which docs/formats.md lists.
//!
//! These names are a public format, and do not follow the types. What format version 1 lacks is filled in here.

use crate::inference::laplace::Approximation;
use crate::inference::posterior::Ridge;
use crate::inference::svi::Factor;
use crate::inference::target::adaptation::Adaptation;
use crate::inference::{Estimate, Fit, Form, Parameters, Stop, mcmc};
use crate::linalg::Mat;
use crate::linalg::sparse::Lists;
use crate::linalg::triangular::Lower;
use crate::model::left_out::LeftOut;
use crate::model::{Blind, Data, Hyper, Revision};
use crate::store::{Store, StoreError};

type Result<T> = std::result::Result<T, StoreError>;

const CENTRE: &str = "posterior/centre";
const COMPONENTS: &str = "posterior/components";
const SAMPLES: &str = "posterior/hyperparameters";
const CONSTANT: &str = "posterior/constant";
const SCALARS: &str = "posterior/scalar_variances";
const CHAINS: &str = "posterior/chains";
const BLIND_DIRECTIONS: &str = "posterior/blind/directions";
const BLIND_ERRORS: &str = "posterior/blind/errors";
const BLIND_FITS: &str = "posterior/blind/fits";
const BLIND_SPREAD: &str = "posterior/blind/spread";
const BLIND_SHIFT: &str = "posterior/blind/shift";
const SCALES: &str = "posterior/local_scales";
const MESH_ERRORS: &str = "posterior/mesh_errors";
const EDGE_SHIFT: &str = "posterior/edge_shift";
const NOISE_SHARES: &str = "posterior/noise_shares";

fn put_hypers(store: &mut Store, name: &str, all: &[Hyper]) {
    if let Some(first) = all.first() {
        store.put_table(
            name,
            first.values().len(),
            all.iter().flat_map(Hyper::values).copied().collect::<Vec<_>>(),
        );
    }
}

fn put_unless_empty<'a>(store: &mut Store<'a>, name: &str, values: &'a [f64]) {
    if !values.is_empty() {
        store.put(name, values);
    }
}

fn put_adaptation<'a>(store: &mut Store<'a>, adaptation: &'a Adaptation) {
    let Adaptation { blind, prior, noise_shares, mesh_errors, edge_shift } = adaptation;
    let of_blind = blind.iter().flat_map(|Blind { directions, errors, fits }| {
        [(BLIND_DIRECTIONS, &**directions), (BLIND_ERRORS, errors), (BLIND_FITS, fits)]
    });
    for (name, matrix) in of_blind {
        store.put_table(name, matrix.nrows(), matrix.values());
    }
    if !prior.shift.is_empty() {
        store.put(BLIND_SHIFT, &prior.shift[..]);
        store.put_number(BLIND_SPREAD, prior.spread);
    }
    put_unless_empty(store, SCALES, &prior.scales);
    put_unless_empty(store, NOISE_SHARES, noise_shares);
    put_unless_empty(store, MESH_ERRORS, mesh_errors);
    put_unless_empty(store, EDGE_SHIFT, edge_shift);
}

pub fn put_fit<'a>(store: &mut Store<'a>, Fit { estimate, form, parameters, .. }: &'a Fit) {
    let Estimate { hyper, ridge, left_out, .. } = estimate;
    store.put("posterior/mean", &estimate.mean[..]);
    store.put_number("posterior/prior_precision", hyper.prior());
    store.put("posterior/noise_precisions", hyper.noise());
    store.put("posterior/range", vec![hyper.shape().range.into(), ridge.spread, ridge.slope]);
    store.put("posterior/effective_parameters", &estimate.effective_parameters[..]);
    store.put_number("posterior/effective_in_field", estimate.effective_in_field);
    put_unless_empty(store, "posterior/discounts", &estimate.discounts);
    put_unless_empty(store, "posterior/left_out_residuals", &left_out.residuals);
    put_unless_empty(store, "posterior/left_out_variances", &left_out.variances);
    store.put_number("posterior/converged", estimate.converged().into());
    store.put_number("posterior/stalled", (estimate.stop == Stop::Stalled).into());

    put_adaptation(store, &estimate.adaptation);
    put_hypers(store, SAMPLES, &parameters.samples);
    put_unless_empty(store, SCALARS, &parameters.scalar_variances);
    parameters.constant.into_iter().for_each(|(mean, variance)| store.put(CONSTANT, vec![mean, variance]));
    match form {
        Form::Laplace(Approximation { centre, components }) => {
            store.put(CENTRE, &centre[..]);
            put_hypers(store, COMPONENTS, components);
        }
        Form::Chains(samples, _) => store.put_table(CHAINS, samples.dimension, &samples.values[..]),
        Form::Variational(family) => family.factor().into_iter().for_each(|factor| put_factor(store, factor)),
    }
}

fn put_factor<'a>(store: &mut Store<'a>, Factor { order, lower, .. }: &'a Factor) {
    let counts: Vec<u32> = lower.pattern.starts.windows(2).map(|ends| (ends[1] - ends[0]) as u32).collect();
    store.put("posterior/factor/order", &order[..]);
    store.put("posterior/factor/column_counts", counts);
    store.put("posterior/factor/rows", &lower.pattern.items[..]);
    store.put("posterior/factor/values", &lower.below[..]);
    store.put("posterior/factor/diagonal", &lower.diagonal[..]);
}

/// Reads a fit's arrays, and checks them against its problem.
#[derive(Clone, Copy)]
pub struct Arrays<'a> {
    pub store: &'a Store<'a>,
    pub data: &'a Data,
    /// Of the unknowns.
    pub dimension: usize,
}

impl Arrays<'_> {
    /// A table with a row for each value; none if there is no such table.
    pub fn hypers(self, name: &str) -> Result<Vec<Hyper>> {
        let length = Hyper::length(self.data.groups.len());
        let read = |row: &[f64]| {
            Hyper::from_values(row).filter(|_| row.len() == length).ok_or_else(|| StoreError(name.into()))
        };
        if self.store.has(name) {
            self.store.get::<f64>(name)?.chunks(length).map(read).collect()
        } else {
            Ok(Vec::new())
        }
    }

    /// Format version 1 has only the mean, the precisions, γ and `converged`. A result with scalars has log k as its
    /// `mean`, and all unknowns apart.
    pub fn estimate(self, prefix: &str) -> Result<Estimate> {
        let Self { store, data, dimension } = self;
        let name = |part: &str| format!("{prefix}/{part}");
        let by_row = |part: &str| store.sized_or_empty(&name(part), data.values.len());
        let [range, spread, slope] = store.numbers_or(&name("range"), [0.0; 3])?;
        let [stalled] = store.numbers_or(&name("stalled"), [0.0])?;
        let effective_parameters: Vec<f64> = store.get(&name("effective_parameters"))?.to_vec();
        let [effective_in_field] =
            store.numbers_or(&name("effective_in_field"), [effective_parameters.iter().sum()])?;
        let noise = store.sized(&name("noise_precisions"), data.groups.len())?;
        let hyper = Hyper::from_values(&[&[range, store.number(&name("prior_precision"))?], noise].concat());
        Ok(Estimate {
            mean: store
                .sized(&name(if store.has(&name("unknowns")) { "unknowns" } else { "mean" }), dimension)?
                .to_vec(),
            hyper: hyper.ok_or_else(|| StoreError(name("range")))?,
            ridge: Ridge { spread, slope },
            effective_parameters,
            effective_in_field,
            discounts: by_row("discounts")?,
            left_out: LeftOut {
                residuals: by_row("left_out_residuals")?,
                variances: by_row("left_out_variances")?,
            },
            adaptation: Adaptation::default(),
            stop: match (store.number(&name("converged"))? != 0.0, stalled != 0.0) {
                (true, _) => Stop::Converged,
                (false, true) => Stop::Stalled,
                (false, false) => Stop::Limit,
            },
        })
    }

    /// Format versions 1 and 2 have none.
    pub fn adaptation(self, nodes: usize) -> Result<Adaptation> {
        let Self { store, data, dimension } = self;
        let rows = data.values.len();
        // Each has as many columns as the one that it goes with.
        let matrix = |name: &str, like: &str, height: usize| -> Result<Mat> {
            let count = store.get::<f64>(like).map_or(0, |values| values.len() / height);
            Ok(Mat::new(height, count, store.sized(name, height * count)?.to_vec()))
        };
        let blind = || -> Result<Blind> {
            let directions = matrix(BLIND_DIRECTIONS, BLIND_DIRECTIONS, dimension)?;
            let errors = Some(matrix(BLIND_ERRORS, BLIND_ERRORS, rows)?)
                .filter(|errors| errors.ncols() >= directions.ncols())
                .ok_or_else(|| StoreError(BLIND_ERRORS.into()))?;
            Ok(Blind { directions: directions.into(), errors, fits: matrix(BLIND_FITS, BLIND_ERRORS, rows)? })
        };
        let blind = store.has(BLIND_DIRECTIONS).then(blind).transpose()?;
        let mut prior = Revision { scales: store.sized_or_empty(SCALES, nodes)?, ..Revision::default() };
        if let Some(blind) = blind.as_ref().filter(|_| store.has(BLIND_SHIFT)) {
            prior.terms = blind.directions.clone();
            prior.spread = store.number(BLIND_SPREAD)?;
            prior.shift = store.sized(BLIND_SHIFT, dimension)?.to_vec();
        }
        Ok(Adaptation {
            blind,
            prior,
            noise_shares: store.sized_or_empty(NOISE_SHARES, rows)?,
            mesh_errors: store.sized_or_empty(MESH_ERRORS, rows)?,
            edge_shift: store.sized_or_empty(EDGE_SHIFT, dimension)?,
        })
    }

    pub fn parameters(self) -> Result<Parameters> {
        let store = self.store;
        Ok(Parameters {
            samples: self.hypers(SAMPLES)?,
            constant: store
                .has(CONSTANT)
                .then(|| store.numbers_or(CONSTANT, [0.0; 2]).map(Into::into))
                .transpose()?,
            scalar_variances: store.get(SCALARS).map(<[f64]>::to_vec).unwrap_or_default(),
        })
    }

    /// Format version 1 has one Gaussian, about its mean.
    pub fn approximation(self, estimate: &Estimate) -> Result<Approximation> {
        if !self.store.has(CENTRE) {
            return Ok(Approximation {
                centre: estimate.mean.clone(),
                components: vec![estimate.hyper.clone()],
            });
        }
        let components = Some(self.hypers(COMPONENTS)?).filter(|components| !components.is_empty());
        Ok(Approximation {
            centre: self.store.sized(CENTRE, self.dimension)?.to_vec(),
            components: components.ok_or_else(|| StoreError(COMPONENTS.into()))?,
        })
    }

    pub fn samples(self, count: usize) -> Result<mcmc::Samples> {
        Ok(mcmc::Samples {
            values: self.store.sized(CHAINS, count * self.dimension)?.to_vec(),
            dimension: self.dimension,
        })
    }

    pub fn factor(self) -> Result<Factor> {
        let Self { store, dimension, .. } = self;
        let indices = |name: &str, count: usize| {
            let values = Some(store.sized::<u32>(name, count)?)
                .filter(|values| values.iter().all(|&i| (i as usize) < dimension));
            values.map(<[u32]>::to_vec).ok_or_else(|| StoreError(name.into()))
        };
        let mut starts = vec![0];
        for &count in store.sized::<u32>("posterior/factor/column_counts", dimension)? {
            starts.push(starts[starts.len() - 1] + count as usize);
        }
        let lower = Lower {
            below: store.sized("posterior/factor/values", starts[dimension])?.to_vec(),
            diagonal: store.sized("posterior/factor/diagonal", dimension)?.to_vec(),
            pattern: Lists { items: indices("posterior/factor/rows", starts[dimension])?, starts },
        };
        Ok(Factor::stored(indices("posterior/factor/order", dimension)?, lower))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::normals;

    const DIMENSION: usize = 5;
    const ROWS: usize = 7;

    #[test]
    fn blind_directions_are_read_back_with_the_errors_of_earlier_fields() {
        let blind = Blind {
            directions: normals(0, DIMENSION, 2).into(),
            errors: normals(1, ROWS, 6),
            fits: normals(2, ROWS, 6),
        };
        let adaptation = Adaptation { blind: Some(blind.clone()), ..Adaptation::default() };
        let mut store = Store::default();
        put_adaptation(&mut store, &adaptation);
        let arrays =
            Arrays { store: &store, data: &Data::uniform(vec![1.0; ROWS], None), dimension: DIMENSION };
        let read = arrays.adaptation(DIMENSION).unwrap().blind.unwrap();
        for (found, written) in [
            (&*read.directions, &*blind.directions),
            (&read.errors, &blind.errors),
            (&read.fits, &blind.fits),
        ] {
            assert_eq!((found.ncols(), found.values()), (written.ncols(), written.values()));
        }
    }
}
