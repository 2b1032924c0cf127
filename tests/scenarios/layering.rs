//! The source keeps to the layers in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::links_in_docs::{files_below, repository};

/// Each module's depth, from the table. A row may have several depths, divided by "then".
fn depths(page: &str) -> Result<BTreeMap<String, usize>> {
    let table = page.split_once("| Layer | Modules |").context("the table of layers is gone")?.1;
    let rows = table.lines().skip(2).take_while(|line| line.starts_with('|'));
    let mut depths = BTreeMap::new();
    for (depth, layer) in rows.flat_map(|row| row.split(", then ")).enumerate() {
        for module in layer.split('`').skip(1).step_by(2) {
            depths.insert(module.to_owned(), depth);
        }
    }
    Ok(depths)
}

/// The modules that `source` names by a path from `crate`. Comments may link to any module.
fn imports(source: &str) -> BTreeSet<String> {
    let code: Vec<&str> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let first_word = |path: &str| path.trim().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let mut modules = BTreeSet::new();
    for path in code.join(" ").split("crate::").skip(1) {
        match path.strip_prefix('{').and_then(|list| list.split_once('}')) {
            Some((list, _)) => modules.extend(list.split(',').map(first_word)),
            None => modules.extend([first_word(path)]),
        }
    }
    modules
}

#[test]
fn imports_are_found_in_lists_and_in_expressions_and_not_in_comments() {
    let source = "//! See [`crate::cli`].\nuse crate::{cache, store::Body};\nfn f() { crate::syscall::exempt(); }";
    assert_eq!(imports(source), ["cache", "store", "syscall"].map(String::from).into());
}

#[test]
fn a_module_imports_only_from_the_layers_below_its_own() -> Result<()> {
    let depths = depths(&fs::read_to_string(repository().join("docs/architecture.md"))?)?;
    let sources = repository().join("userspace/src");
    let mut faults: Vec<String> = Vec::new();
    for file in files_below(&sources, "rs")? {
        let path = file.strip_prefix(&sources)?;
        let top = path.iter().next().and_then(|top| Path::new(top).file_stem()?.to_str()).context("no module")?;
        if matches!(top, "lib" | "main") {
            continue;
        }
        let own = depths.get(top).with_context(|| format!("`{top}` is in no layer"))?;
        for imported in imports(&fs::read_to_string(&file)?) {
            if imported != top && depths.get(&imported).is_none_or(|depth| depth <= own) {
                faults.push(format!("{} imports `{imported}`", path.display()));
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
    Ok(())
}
