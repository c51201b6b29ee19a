//! The keys that are in effect, with their defaults.

use std::collections::BTreeMap;

use toml::{Table, Value};

use super::ConfigError;
use super::keys::{KEYS, Key, Scope};
use super::layers::Layers;
use super::parts::Edition;
use crate::inference::NEWTON_STEPS;

/// Tables whose defaults apply only if the user has written into them, as those with a chosen name do.
const OPTIONAL_TABLES: [&str; 3] = ["model", "observations.synthetic", "observations.synthetic.points.shell"];

const SHELL_DIMENSION: i64 = 3;
const SVI_ITERATIONS: i64 = 500;
const ITERATIONS_FROM_NEWTON: i64 = 2000;
const CHAIN_DRAWS: i64 = 1000;
const DECAY_FROM_NEWTON: f64 = 200.0;

/// Values by their paths. Checkpoints compare these, so a value keeps the form in which it was written.
#[derive(Clone, Debug)]
pub struct Resolved(pub BTreeMap<Vec<String>, Value>);

fn split(dotted: &str) -> Vec<String> {
    dotted.split('.').map(str::to_owned).collect()
}

impl Resolved {
    /// Also returns a warning for each key that was written and has no effect.
    pub fn new(layers: &Layers, edition: Edition) -> Result<(Self, Vec<String>), ConfigError> {
        let mut resolved =
            Self(layers.entries.iter().map(|(path, (value, _))| (path.clone(), value.clone())).collect());
        KEYS.iter().for_each(|key| resolved.add_default(key));
        resolved.add_dependent_defaults(edition);
        let mut warnings = Vec::new();
        for path in resolved.0.keys().cloned().collect::<Vec<_>>() {
            let Some(scope) = Key::find(&path).map(|key| key.scope) else { continue };
            let Some(choice) = resolved.excluding(scope) else { continue };
            resolved.0.remove(&path);
            let Some((_, origin)) = layers.entries.get(&path) else { continue };
            // A key that a later layer's choice has left behind is no mistake.
            if layers.entries.get(&split(choice)).is_some_and(|(_, chosen)| chosen.layer > origin.layer) {
                continue;
            }
            let error = origin.error(format!(
                "`{}` has no effect with `{choice} = {}`; remove it, or change that",
                path.join("."),
                resolved.0[&split(choice)]
            ));
            match scope {
                Scope::Mesh(_) => return Err(error),
                _ => warnings.push(error.to_string()),
            }
        }
        Ok((resolved, warnings))
    }

    fn get(&self, dotted: &str) -> Option<&Value> {
        self.0.get(&split(dotted))
    }

    pub fn word(&self, dotted: &str) -> Option<&str> {
        self.get(dotted)?.as_str()
    }

    /// Whether a key, or anything below it, has a value.
    pub fn has(&self, dotted: &str) -> bool {
        let prefix = split(dotted);
        self.0.keys().any(|path| path.starts_with(&prefix))
    }

    /// The key whose value takes the effect from those of a scope, if it does.
    fn excluding(&self, scope: Scope) -> Option<&'static str> {
        let unless_among =
            |choice, words: &[&str]| self.word(choice).filter(|word| !words.contains(word)).map(|_| choice);
        match scope {
            Scope::Always => None,
            Scope::Mesh(kinds) => unless_among("mesh.kind", kinds),
            Scope::Method(methods) => unless_among("inference.method", methods),
            Scope::Unless(other) => self.has(other).then_some(other),
        }
    }

    fn add_default(&mut self, key: &Key) {
        let Ok(default) = key.default.parse::<Value>() else { return };
        if OPTIONAL_TABLES.iter().any(|table| key.starts_with(&split(table)) && !self.has(table)) {
            return;
        }
        let pattern = split(key.path);
        let named = pattern.iter().rposition(|segment| segment == "*").map_or(0, |last| last + 1);
        let tables =
            self.0.keys().filter_map(|path| path.get(..named)).filter(|table| key.starts_with(table));
        let paths: Vec<_> = match named {
            0 => vec![pattern],
            _ => tables.map(|table| [table, &pattern[named..]].concat()).collect(),
        };
        for path in paths {
            self.0.entry(path).or_insert_with(|| default.clone());
        }
    }

    fn suggest(&mut self, dotted: &str, default: impl Into<Value>) {
        self.0.entry(split(dotted)).or_insert(default.into());
    }

    fn add_dependent_defaults(&mut self, edition: Edition) {
        if let Some(file) = self.word("mesh.file") {
            let is_raster = edition != Edition::First && file.to_lowercase().ends_with(".asc");
            self.suggest("mesh.kind", if is_raster { "raster" } else { "gmsh" });
        }
        if self.word("mesh.kind") == Some("eccentric-shell") {
            self.suggest("mesh.dimension", SHELL_DIMENSION);
        }
        if let Some(dim) = self.get("mesh.cells").and_then(Value::as_array).map(Vec::len) {
            self.suggest("mesh.min", vec![0.0; dim]);
            self.suggest("mesh.max", vec![1.0; dim]);
        }
        let is_open = matches!(self.word("prior.kind"), Some("spde" | "adaptive"))
            && !self.has("prior.kappa2")
            && self.word("prior.precision") == Some("learn");
        let has_hyperpriors = edition != Edition::First && self.word("inference.method") != Some("svi");
        if is_open && has_hyperpriors {
            self.suggest("prior.range", "learn");
        }
        if has_hyperpriors {
            self.suggest("noise.kind", "student-t");
        }
        let learns_sigma = !self.has("prior.sigma") && self.word("prior.precision") == Some("learn");
        let has_room =
            self.word("prior.kind") != Some("constant") && self.word("mesh.kind") != Some("well-field");
        if has_hyperpriors && learns_sigma && has_room && !self.has("prior.mean") {
            self.suggest("prior.trend", true);
        }
        self.suggest("prior.robin", self.has("prior.range"));
        let from_newton = self.word("inference.start") == Some("newton");
        let iterations = match (self.word("inference.method"), from_newton) {
            (Some("svi"), true) => ITERATIONS_FROM_NEWTON,
            (Some("svi"), false) => SVI_ITERATIONS,
            (Some("mcmc"), _) => CHAIN_DRAWS,
            _ => NEWTON_STEPS as i64,
        };
        self.suggest("inference.iterations", iterations);
        self.suggest("inference.stop_early", from_newton);
        if from_newton {
            self.suggest("inference.decay", DECAY_FROM_NEWTON);
        }
    }

    /// The values as nested tables.
    pub fn table(&self) -> Table {
        let mut root = Table::new();
        for (path, value) in &self.0 {
            let Some((last, tables)) = path.split_last() else { continue };
            let table = tables.iter().try_fold(&mut root, |table, name| {
                table.entry(name).or_insert(Table::new().into()).as_table_mut()
            });
            table.map(|table| table.insert(last.clone(), value.clone()));
        }
        root
    }
}
