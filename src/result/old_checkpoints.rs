//! Reads the checkpoints of formats 1 and 2, which are named arrays. Nothing writes them any more.
//!
//! Their body is a u64 count of arrays. Each array is a u64 type code, its name and its values, the last two each preceded
//! by their length in bytes as a u64.

use std::borrow::Cow;

use super::arrays::Arrays;
use super::fingerprint::Fingerprint;
use crate::inference::journal::{Checkpoint, Stage};
use crate::inference::mcmc::Latent;
use crate::inference::posterior::Smoothed;
use crate::inference::posterior::statistics::Tally;
use crate::inference::svi::{Moments, Training, Variational};
use crate::inference::{Estimate, Method, Record, fit, laplace, mcmc, svi};
use crate::linalg::Mat;
use crate::model::Solves;
use crate::problem::Problem;
use crate::store::{Store, StoreError};

type Result<T> = std::result::Result<T, StoreError>;

const F64_CODE: u64 = 0;
const F32_CODE: u64 = 1;
const U32_CODE: u64 = 2;
/// The codes of the stages. Those below the first count the meshes of a fit.
const SVI_STAGE: usize = 100;
const SAMPLING_STAGE: usize = 200;
const CHAINS_STAGE: usize = 300;
/// The chains in a group.
const GROUP: usize = 4;

fn number(bytes: &mut &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(bytes.split_off(..size_of::<u64>())?.try_into().ok()?))
}

fn sized<T: bytemuck::Pod>(bytes: &mut &[u8]) -> Option<Vec<T>> {
    let length = number(bytes)?.try_into().ok()?;
    bytes.split_off(..length).map(bytemuck::pod_collect_to_vec)
}

pub fn parse(mut body: &[u8]) -> Option<Store<'static>> {
    let bytes = &mut body;
    let mut store = Store::default();
    for _ in 0..number(bytes)? {
        let code = number(bytes)?;
        let name = String::from_utf8(sized(bytes)?).ok()?;
        match code {
            F64_CODE => store.put(&name, sized::<f64>(bytes)?),
            F32_CODE => store.put(&name, sized::<f32>(bytes)?),
            U32_CODE => store.put(&name, sized::<u32>(bytes)?),
            _ => store.put(&name, sized::<u8>(bytes)?),
        }
    }
    Some(store)
}

pub fn fingerprint(store: &Store) -> Result<Fingerprint> {
    const NAME: &str = "run/fingerprint";
    serde_json::from_str(store.text(NAME)?).map_err(|_| StoreError(NAME.into()))
}

/// A fit goes on from its field, its hyperparameters and its curvature correction. The rest served another loop.
fn fit_state(store: &Store, estimate: Estimate) -> Result<fit::State> {
    let gradient = store.sized_or_empty("newton/tilt/gradient", estimate.mean.len())?;
    let state = fit::State::new(estimate, store.number("newton/steps")? as usize);
    Ok(if gradient.is_empty() { state } else { state.corrected_by(gradient) })
}

fn tally(arrays: Arrays, nodes: usize) -> Result<Tally> {
    let store = arrays.store;
    let squares = match store.sized::<f64>("tally/lanes", Tally::SETS * nodes) {
        Ok(by_node) => Mat::from_fn(nodes, Tally::SETS, |node, set| by_node[Tally::SETS * node + set]),
        // Format version 1 has only their sum.
        Err(_) => Mat::new(
            nodes,
            Tally::SETS,
            [store.sized("tally/squares", nodes)?, &vec![0.0; (Tally::SETS - 1) * nodes]].concat(),
        ),
    };
    let smoothed = || {
        Ok(Smoothed {
            variances: store.sized("tally/variances", nodes)?.to_vec(),
            error: store.number("tally/error")?,
        })
    };
    Ok(Tally {
        blind: Default::default(),
        done: store.number("tally/done")? as usize,
        squares,
        known: vec![0.0; nodes],
        smoothed: store.has("tally/variances").then(smoothed).transpose()?,
        predictive_squares: store.sized("tally/predictive_squares", arrays.data.values.len())?.to_vec(),
        deviations: store.get("tally/deviations")?.to_vec(),
    })
}

fn sampling_state(arrays: Arrays, estimate: Estimate, nodes: usize) -> Result<laplace::State> {
    let mut bias = vec![0.0; arrays.data.values.len()];
    let [draws] = arrays.store.numbers_or("bias/draws", [0.0])?;
    if draws > 0.0 {
        arrays.store.fill("bias/sum", &mut bias)?;
    }
    Ok(laplace::State {
        approximation: arrays.approximation(&estimate)?,
        parameters: arrays.parameters()?,
        tally: tally(arrays, nodes)?,
        estimate,
        bias,
        bias_draws: draws as usize,
    })
}

fn svi_state(arrays: Arrays, estimate: Estimate, settings: &svi::Settings) -> Result<svi::State> {
    let Arrays { store, dimension, .. } = arrays;
    let moments = |prefix: &str, count: usize| {
        let moment =
            |name: &str| store.sized(&format!("training/{prefix}/{name}"), count).map(<[f32]>::to_vec);
        Ok(Moments { first: moment("first")?, second: moment("second")? })
    };
    let family = Variational::stored(settings.family, dimension, || {
        let mut factor = arrays.factor()?;
        factor.training = Training {
            raw_diagonal: store.sized("training/raw_diagonal", dimension)?.to_vec(),
            diagonal: moments("diagonal", dimension)?,
            below: moments("below", factor.lower.below.len())?,
            variances: store.get("training/variances")?.to_vec(),
            unit: store.number("training/unit")?,
        };
        Ok(factor)
    })?;
    Ok(svi::State {
        estimate,
        family,
        moments: moments("mean", dimension)?,
        elbos: store.get("training/elbos")?.to_vec(),
    })
}

fn chains_state(arrays: Arrays, centre: Estimate, settings: &mcmc::Settings) -> Result<mcmc::State> {
    let Arrays { store, data, dimension } = arrays;
    let group = |first: usize| {
        let name = |part: &str| format!("chains/{first}/{part}");
        let width = GROUP.min(settings.chains - first);
        let columns = |part: &str| {
            let rows = store.get::<f64>(&name(part))?.len() / width;
            Ok(Mat::new(rows, width, store.sized(&name(part), rows * width)?.to_vec()))
        };
        Ok(mcmc::Chains {
            first,
            latent: Latent { load: columns("load")?, normals: columns("normals")? },
            hypers: arrays.hypers(&name("hyper"))?,
            step: store.number(&name("step"))?,
            scales: store.get(&name("scales"))?.to_vec(),
        })
    };
    let hypers = arrays.hypers("chains/hyper")?;
    Ok(mcmc::State {
        centre,
        groups: (0..settings.chains).step_by(GROUP).map(group).collect::<Result<_>>()?,
        iterations: store.number("chains/iterations")? as usize,
        divergences: store.number("chains/divergences")? as usize,
        samples: arrays.samples(hypers.len())?,
        hypers,
        field_sums: store.sized("chains/field_sums", dimension)?.to_vec(),
        residual_sums: store.sized("chains/residual_sums", data.values.len())?.to_vec(),
        residual_squares: store.sized("chains/residual_squares", data.values.len())?.to_vec(),
    })
}

/// For the problem whose fingerprint the checkpoint has.
pub fn migrate(store: &Store, problem: &Problem) -> Result<Checkpoint<'static>> {
    let [code, forward, adjoint, seconds] = store.numbers_or("run/counts", [f64::NAN; 4])?;
    let code = code as usize;
    // A fit may have been on a coarser mesh.
    let dimension =
        if code < SVI_STAGE { store.get::<f64>("estimate/mean")?.len() } else { problem.unknowns.count() };
    let arrays = Arrays { store, data: &problem.data, dimension };
    let estimate = arrays.estimate("estimate")?;
    let stage = match (code, &problem.config.inference.method) {
        (..SVI_STAGE, _) => Stage::Fit(Cow::Owned(fit_state(store, estimate)?)),
        (SVI_STAGE, Method::Svi(settings)) => Stage::Svi(Cow::Owned(svi_state(arrays, estimate, settings)?)),
        (SAMPLING_STAGE, Method::Laplace) => {
            Stage::Sampling(Cow::Owned(sampling_state(arrays, estimate, problem.unknowns.nodes)?))
        }
        (CHAINS_STAGE, Method::Mcmc(settings)) => {
            Stage::Chains(Cow::Owned(chains_state(arrays, estimate, settings)?))
        }
        _ => return Err(StoreError("run/counts".into())),
    };
    Ok(Checkpoint {
        history: store
            .get::<f64>("run/history")?
            .as_chunks()
            .0
            .iter()
            .copied()
            .map(Record::from_row)
            .collect(),
        solves: Solves { forward: forward as usize, adjoint: adjoint as usize },
        seconds,
        solver: store.get("run/model")?.to_vec(),
        stage,
    })
}
