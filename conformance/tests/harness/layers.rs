//! Imports between the harness's modules point one way: down the list in docs/architecture.md.

use std::collections::BTreeSet;
use std::fs;

use crate::support::{files, page, path};

/// The first name of each path from the crate's root, in `code` that is `depth` modules below it.
fn imports(code: &str, depth: usize) -> Vec<String> {
    let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = Vec::from_iter(lines).join("\n");
    let is_name = |c: char| c.is_alphanumeric() || c == '_';
    let name = |rest: &str| String::from_iter(rest.chars().take_while(|&c| is_name(c)));
    let roots = ["crate::".to_owned(), "super::".repeat(depth)];
    roots.iter().flat_map(|root| code.split(root).skip(1).map(name)).collect()
}

#[test]
fn an_import_is_noticed_however_it_is_written() {
    let code =
        "use crate::a::B;\nuse crate::{C};\n// crate::d\nuse super::e;\nsuper::super::f::g()";
    assert_eq!(imports(code, 2), ["a", "", "f"]);
}

#[test]
fn each_module_imports_only_those_below_it() {
    let page = page("architecture.md");
    let row = |line| str::strip_prefix(line, "| [`")?.split_once("`](../conformance/src/");
    let layers = Vec::from_iter(page.lines().filter_map(row).map(|(name, _)| name));
    let (root, mut modules) = (path("conformance/src"), BTreeSet::new());
    for file in files(&root, "rs") {
        let stem = file.strip_prefix(&root).unwrap().with_extension("");
        let names = Vec::from_iter(stem.iter().map(|name| name.to_str().unwrap()));
        if matches!(names[0], "lib" | "bin") {
            continue;
        }
        let place = layers.iter().position(|layer| *layer == names[0]);
        let below = &layers[place.unwrap_or_else(|| panic!("{} is not listed", names[0]))..];
        let depth = names.len() - usize::from(stem.ends_with("mod"));
        for import in imports(&fs::read_to_string(&file).unwrap(), depth) {
            assert!(below.contains(&&*import), "{} imports crate::{import}", stem.display());
        }
        modules.insert(below[0]);
    }
    assert_eq!(modules, BTreeSet::from_iter(layers));
}
