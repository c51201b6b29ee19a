//! Typed access to checked values. It notes every value that it hands out, defaults included, and those
//! notes are the resolved config.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;

use toml::Value;

use super::keys::Key;
use super::layers::{Layers, Origin};
use super::{ConfigError, Located, values};
use crate::formula::Formula;

pub type Resolved = BTreeMap<Vec<String>, Value>;

/// A view of one table of a config.
#[derive(Clone)]
pub struct Reader<'a> {
    pub layers: &'a Layers,
    pub resolved: &'a RefCell<Resolved>,
    /// The config's name, for what is missing from it.
    pub file: &'a str,
    pub table: Vec<String>,
}

impl Reader<'_> {
    fn path(&self, key: &str) -> Vec<String> {
        self.table.iter().cloned().chain(key.split('.').map(str::to_owned)).collect()
    }

    /// The table of that name, which may hold dots.
    pub fn within(&self, name: &str) -> Self {
        Self { table: [&self.table[..], &[name.to_owned()]].concat(), ..self.clone() }
    }

    /// The names in this table.
    pub fn names(&self) -> Vec<String> {
        let below = self
            .layers
            .entries
            .keys()
            .filter_map(|path| path.strip_prefix(&self.table[..])?.first().cloned());
        let mut names: Vec<String> = below.collect();
        names.dedup();
        names
    }

    /// Where a key, or anything below it, was written.
    fn origin(&self, key: &str) -> Option<&Origin> {
        let path = self.path(key);
        self.layers.entries.iter().find(|entry| entry.0.starts_with(&path)).map(|entry| &entry.1.1)
    }

    pub fn has(&self, key: &str) -> bool {
        self.origin(key).is_some()
    }

    pub fn error(&self, key: &str, problem: impl std::fmt::Display) -> ConfigError {
        let whole_file = Origin { place: self.file.to_owned(), ..Origin::default() };
        self.origin(key).unwrap_or(&whole_file).error(format!("`{}` {problem}", self.path(key).join(".")))
    }

    pub fn locate<T>(&self, key: &str, value: T) -> Located<T> {
        let place = self.origin(key).map_or(self.file, |origin| &origin.place);
        Located { value, name: format!("{place}: `{}`", self.path(key).join(".")) }
    }

    /// A key's value, or its default from the table of keys.
    pub fn value(&self, key: &str) -> Option<Value> {
        let path = self.path(key);
        let default = || Key::find(&path)?.default.parse().ok();
        let value = self.layers.entries.get(&path).map(|entry| entry.0.clone()).or_else(default)?;
        self.resolved.borrow_mut().insert(path, value.clone());
        Some(value)
    }

    /// A key's value, or a default that depends on other keys.
    pub fn value_or(&self, key: &str, default: impl Into<Value>) -> Value {
        self.value(key).unwrap_or_else(|| {
            self.resolved.borrow_mut().entry(self.path(key)).or_insert(default.into()).clone()
        })
    }

    /// `None` also for `"learn"`.
    pub fn optional(&self, key: &str) -> Option<f64> {
        values::number(&self.value(key)?)
    }

    /// A number whose key has a default.
    pub fn number(&self, key: &str) -> f64 {
        self.optional(key).unwrap_or_default()
    }

    pub fn count(&self, key: &str) -> usize {
        self.number(key) as usize
    }

    pub fn count_or(&self, key: &str, default: i64) -> usize {
        self.value_or(key, default).as_integer().unwrap_or(default) as usize
    }

    pub fn flag_or(&self, key: &str, default: bool) -> bool {
        self.value_or(key, default).as_bool().unwrap_or(default)
    }

    pub fn list(&self, key: &str) -> Option<Vec<f64>> {
        values::numbers(&self.value(key)?)
    }

    pub fn text(&self, key: &str) -> Option<String> {
        Some(self.value(key)?.as_str()?.to_owned())
    }

    /// The option at the position of the value among its key's choices.
    pub fn choice<T: Copy>(&self, key: &str, options: &[T]) -> T {
        let choices = match Key::find(&self.path(key)).map(|key| key.kind) {
            Some(super::keys::Kind::Choice(choices)) => choices,
            _ => &[],
        };
        debug_assert_eq!(choices.len(), options.len());
        let word = self.text(key);
        options[choices.iter().position(|&choice| Some(choice) == word.as_deref()).unwrap_or(0)]
    }

    pub fn file(&self, key: &str) -> Option<Located<PathBuf>> {
        Some(self.locate(key, self.text(key)?.into()))
    }

    pub fn formula(&self, key: &str) -> Option<Located<Formula>> {
        let value = self.value(key)?;
        let formula = value.as_str().map_or_else(
            || values::number(&value).map(Formula::constant),
            |text| Formula::parse(text).ok(),
        )?;
        Some(self.locate(key, formula))
    }
}
