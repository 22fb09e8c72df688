//! The source keeps the order of layers that docs/design.md gives.

use std::path::{Path, PathBuf};

/// From the bottom up, as the first column of the page's table has them.
fn layers() -> Vec<&'static str> {
    let page = include_str!("../../docs/design.md");
    let table = page.split("| Layer |").nth(1).unwrap().lines().skip(2);
    let cells = table.map_while(|row| row.strip_prefix("| ")?.split(" |").next());
    cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .collect()
}

fn files_below(path: &Path) -> Vec<PathBuf> {
    match path.read_dir() {
        Ok(entries) => entries
            .flat_map(|entry| files_below(&entry.unwrap().path()))
            .collect(),
        Err(_) => Vec::from_iter(
            path.extension()
                .filter(|end| *end == "rs")
                .map(|_| path.to_owned()),
        ),
    }
}

/// The first name of each path that starts at the crate's root. A file `depth` modules below the root
/// gets there with as many `super`s too.
fn names_from_root(source: &str, depth: usize) -> Vec<String> {
    let code = source.split("\nmod tests {").next().unwrap();
    let code = String::from_iter(code.lines().filter(|line| !line.trim().starts_with("//")));
    let code = code.replace(&"super::".repeat(depth), "crate::");
    let name = |path: &str| {
        String::from_iter(
            path.trim()
                .chars()
                .take_while(|c| c.is_alphanumeric() || *c == '_'),
        )
    };
    let mut names = Vec::new();
    for path in code.split("crate::").skip(1) {
        let Some(group) = path.strip_prefix('{') else {
            names.push(name(path));
            continue;
        };
        names.push(name(group));
        let mut nesting = 1;
        for (at, c) in group.char_indices() {
            nesting += i32::from(c == '{') - i32::from(c == '}');
            match (nesting, c) {
                (0, _) => break,
                (1, ',') => names.push(name(&group[at + 1..])),
                _ => {}
            }
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

/// What a file imports from a higher layer, or through a re-export of lib.rs.
fn violations(file: &Path, source: &str) -> Vec<String> {
    let modules = file.with_extension("");
    let modules = Vec::from_iter(
        modules
            .iter()
            .map(|part| part.to_str().unwrap())
            .filter(|part| *part != "mod"),
    );
    let layers = layers();
    let own = layers.iter().position(|layer| *layer == modules[0]);
    let own = own.unwrap_or_else(|| panic!("docs/design.md lacks the layer {}", modules[0]));
    let mut names = names_from_root(source, modules.len());
    names.retain(|name| !layers[..=own].contains(&&name[..]));
    names
}

#[test]
fn each_layer_imports_only_from_the_layers_below_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = files_below(&source);
    assert!(files.len() > 200);
    for path in files {
        let file = path.strip_prefix(&source).unwrap();
        let name = file.to_str().unwrap();
        if !["lib.rs", "main.rs"].contains(&name) && !name.contains("/tests") {
            let found = violations(file, &std::fs::read_to_string(&path).unwrap());
            assert!(found.is_empty(), "src/{name} imports {found:?}");
        }
    }
}

#[test]
fn the_check_finds_an_import_from_above_or_through_the_root() {
    let source = "use crate::{\n  error::{Error, Result},\n  fs::Fs,\n  Parameters,\n};
        use super::super::cli::main; fn f() { crate::mount::unmount(super::Lbn) }";
    let found = violations(Path::new("device/health.rs"), source);
    assert_eq!(found, ["fs", "Parameters", "cli", "mount"]);
}
