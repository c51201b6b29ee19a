//! What a checkpoint must agree with before a run may continue from it.

use std::collections::BTreeMap;

use crate::config::{Config, Edition};

use crate::problem::{Error, Problem, Result};

const EDITION: &str = "the model's edition";

/// Keys that say how long to go on, what to write and whom to ask. They may change on resuming.
const FREE: [&str; 7] = [
    "model.urls",
    "model.timeout",
    "output.",
    "inference.iterations",
    "inference.variance_samples",
    "inference.stop_early",
    "inference.tolerance",
];
/// Keys that count by what they lead to, so that files may move.
const BY_CONTENT: [&str; 4] = ["mesh.file", "observations.file", "truth.", "prior.mean.file"];

/// The values of the settings and the checksums of the arrays that define a run.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Fingerprint(BTreeMap<String, String>);

fn checksum<T: bytemuck::Pod>(values: &[T]) -> String {
    format!("checksum {:08x}", crc32fast::hash(bytemuck::cast_slice(values)))
}

impl Fingerprint {
    /// `config` is the problem's own, or an earlier edition of it.
    pub fn of(problem: &Problem, config: &Config) -> Self {
        let mesh = &problem.space.mesh;
        let table = &problem.observations;
        let counts = |(key, _): &(String, String)| {
            !FREE.iter().chain(&BY_CONTENT).any(|prefix| key.starts_with(prefix))
        };
        let mut parts: BTreeMap<String, String> = config.settings().filter(counts).collect();
        // What is computed rounds differently on another processor, so it counts by what it was computed from.
        for (key, table) in &problem.config.tables {
            parts.insert(key.clone(), checksum(&table.rows));
        }
        if config.prior.zones.is_some() {
            parts.insert("the zones".into(), checksum(&mesh.zones.of_cell));
        }
        if matches!(config.mesh, crate::config::MeshSource::Gmsh(_) | crate::config::MeshSource::Raster(_)) {
            let low = mesh.extent().0;
            let size = mesh.size();
            // The odd offset keeps round coordinates away from the edges of the bins.
            let coarse = mesh
                .nodes
                .iter()
                .flat_map(|node| (0..3).map(move |i| ((node[i] - low[i]) / size * 1e6 + 0.377) as u32));
            let faces = mesh
                .boundaries
                .iter()
                .flat_map(|boundary| {
                    boundary
                        .faces
                        .iter()
                        .chain(boundary.inner.iter().filter(|_| config.medium.elements.is_some()))
                })
                .map(|face| (6 * face.cell + face.side) as u32);
            let place = low.into_iter().chain([size]).map(|x| (x as f32).to_bits());
            parts.insert(
                "the mesh".into(),
                checksum(
                    &coarse.chain(place).chain(faces).chain(mesh.cells.iter().copied()).collect::<Vec<_>>(),
                ),
            );
        }
        if matches!(config.data, Some(crate::config::DataSource::File(_))) {
            let sigmas: Vec<f64> =
                table.measurements.iter().map(|measurement| measurement.sigma.unwrap_or(0.0)).collect();
            parts.insert(
                "the data".into(),
                checksum(&[table.to_csv(mesh.dim).as_bytes(), bytemuck::cast_slice(&sigmas)].concat()),
            );
        } else {
            let formula =
                config.settings().find(|setting| setting.0 == "truth.log_k").map(|setting| setting.1);
            parts.insert(
                "the data's true field".into(),
                formula.unwrap_or_else(|| checksum(problem.truth.as_deref().unwrap_or_default())),
            );
            if parts
                .get("observations.synthetic.points")
                .is_some_and(|points| points.starts_with(['"', '\'']))
            {
                parts.insert("observations.synthetic.points".into(), checksum(&table.positions()));
            }
        }
        if matches!(config.prior.mean, Some(crate::config::FieldSource::File(_))) {
            parts.insert("the prior mean".into(), checksum(problem.prior().mean()));
        }
        if config.edition != Edition::First {
            parts.insert(EDITION.into(), (config.edition as i64).to_string());
        }
        Self(parts)
    }

    /// One checksum of this and of the free keys that shape a result, to tell that a run is already done.
    pub fn digest(&self, config: &Config) -> String {
        let shapes = |(key, _): &(String, String)| {
            key.starts_with("inference.") || key == "output.samples" || key == "truth.log_k"
        };
        let text =
            serde_json::json!([self.0, config.settings().filter(shapes).collect::<Vec<_>>()]).to_string();
        format!("{:08x}", crc32fast::hash(text.as_bytes()))
    }

    pub fn digest_of(problem: &Problem) -> String {
        Self::of(problem, &problem.config).digest(&problem.config)
    }

    /// Of the model that it belongs to.
    pub fn edition(&self) -> Edition {
        self.0
            .get(EDITION)
            .map_or(Edition::First, |number| Edition::of_version(number.parse().unwrap_or_default()))
    }

    /// Refuses a checkpoint of another problem, naming each difference. A key that only one side knows counts
    /// too, so a release that adds a key with a default must leave that default out of the fingerprint.
    pub fn verify(&self, Self(stored): &Self, directory: &std::path::Path) -> Result<()> {
        let keys: std::collections::BTreeSet<&String> = stored.keys().chain(self.0.keys()).collect();
        let show = |value: Option<&String>| {
            value.map_or("not set".into(), |value| value.chars().take(80).collect::<String>())
        };
        let changed = keys.into_iter().filter(|&key| stored.get(key) != self.0.get(key));
        let changes: Vec<String> = changed
            .map(|key| {
                format!("\n    {key} was {} and is now {}", show(stored.get(key)), show(self.0.get(key)))
            })
            .collect();
        match changes.is_empty() {
            true => Ok(()),
            false => Err(Error::Input(format!(
                "{}: cannot resume, because the problem has changed. Undo the change, choose another --output, or start again with --force.{}",
                directory.display(),
                changes.concat()
            ))),
        }
    }
}
