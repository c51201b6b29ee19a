//! The source keeps to the floors of docs/architecture.md, and no files import each other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The path of a module below the crate.
type Module = Vec<String>;

/// The code of every module outside tests, without comments.
fn sources(folder: &Path, parent: &Module, found: &mut BTreeMap<Module, String>) {
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        if ["tests", "testing", "validation", "assembled", "lib", "main"].contains(&name) {
            continue;
        }
        let module: Module = parent.iter().cloned().chain((name != "mod").then(|| name.to_owned())).collect();
        if path.is_dir() {
            sources(&path, &module, found);
        } else if path.extension().unwrap() == "rs" {
            let text = std::fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|&line| line != "mod tests {");
            found.insert(
                module,
                lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n"),
            );
        }
    }
}

/// The paths at the start of some text, with one level of braces multiplied out.
fn paths(text: &str) -> Vec<Module> {
    let end = text.find(|c: char| !c.is_alphanumeric() && c != '_' && c != ':').unwrap_or(text.len());
    let (stem, rest) = text.split_at(end);
    let items = rest.strip_prefix('{').map_or("", |list| list.split('}').next().unwrap());
    let path = |item: &str| format!("{stem}{}", item.trim()).split("::").map(str::to_owned).collect();
    items.split(',').map(path).collect()
}

/// For each module, the files that define what it names. A name that a `mod.rs` only passes on counts for its source.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let mut all = BTreeMap::new();
    sources(&Path::new(ROOT).join("src"), &Module::new(), &mut all);
    let home = |path: Module| {
        let depth = (1..=path.len()).rev().find(|&depth| all.contains_key(&path[..depth]))?;
        let module = path[..depth].to_vec();
        let passed_on = all[&module].split("use ").skip(1).flat_map(paths).find_map(|source| {
            let child = [&module[..], &source[..1]].concat();
            (source.last() == path.get(depth) && all.contains_key(&child)).then_some(child)
        });
        Some(passed_on.unwrap_or(module))
    };
    let of_module = |(module, code): (&Module, &String)| {
        let named = |prefix: &'static str, base: &[String]| -> Vec<Module> {
            code.split(prefix).skip(1).flat_map(paths).map(|path| [base, &path].concat()).collect()
        };
        let named = [named("crate::", &[]), named("super::", &module[..module.len() - 1])].concat();
        (module.clone(), named.into_iter().filter_map(home).filter(|other| other != module).collect())
    };
    all.iter().map(of_module).collect()
}

/// From the table in the docs: each module's floor, and how many arrows lie to its right on that floor.
fn floors() -> BTreeMap<String, (usize, usize)> {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    let mut floors = BTreeMap::new();
    for line in page.lines() {
        let cells: Vec<&str> = line.split('|').map(str::trim).collect();
        let Some(floor) = cells.get(1).and_then(|cell| cell.parse().ok()) else { continue };
        for (step, names) in cells[2].rsplit('→').enumerate() {
            for name in names.split('`').skip(1).step_by(2) {
                floors.insert(name.trim_end_matches('/').trim_end_matches(".rs").to_owned(), (floor, step));
            }
        }
    }
    floors
}

#[test]
fn a_module_uses_only_those_below_it() {
    let floors = floors();
    let imports = imports();
    assert!(
        imports[&vec!["cli".to_owned(), "infer".to_owned()]]
            .contains(&vec!["problem".to_owned(), "inverse".to_owned()])
    );
    for (module, used) in &imports {
        for other in used.iter().filter(|other| other[0] != module[0]) {
            assert!(floors[&other[0]] < floors[&module[0]], "{module:?} uses {other:?}");
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    // A folder's `mod.rs` declares its files, and they may use what it defines.
    left.iter_mut().for_each(|(module, used)| used.retain(|other| !module.starts_with(other)));
    while let Some(leaf) = left
        .iter()
        .find(|(_, used)| used.iter().all(|other| !left.contains_key(other)))
        .map(|entry| entry.0.clone())
    {
        left.remove(&leaf);
    }
    assert!(left.is_empty(), "these lie in or above a circle: {:?}", left.keys());
}
