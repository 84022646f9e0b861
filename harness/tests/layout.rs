//! The shape of the source that `docs/architecture.md` promises.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use walkdir::WalkDir;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The code of each module below `source`, by its path such as `language::bind`, without its tests.
fn modules(source: &str) -> BTreeMap<String, String> {
    let top = Path::new(ROOT).join(source);
    let files = WalkDir::new(&top).into_iter().map(|entry| entry.unwrap().into_path());
    let described = files.filter_map(|file| {
        let name = file.strip_prefix(&top).ok()?.to_str()?.strip_suffix(".rs")?;
        let code = fs::read_to_string(&file).unwrap();
        let code = code.split("#[cfg(test)]").next()?.to_owned();
        Some((name.trim_end_matches("/mod").replace('/', "::"), code))
    });
    described.collect()
}

/// The other modules that the paths in the code of `module` lead to.
fn imports<'a>(module: &str, all: &'a BTreeMap<String, String>) -> BTreeSet<&'a str> {
    let parent = module.rsplit_once("::").map_or("", |(parent, _)| parent);
    let code = all[module].replace(",\n", ",").replace("{\n", "{").replace(", ", ",");
    let words = code.split(|c: char| !c.is_alphanumeric() && !"_:{},".contains(c));
    let paths = words.filter(|word| word.contains("::")).flat_map(|word| {
        let (start, list) = word.split_once('{').unwrap_or((word, ""));
        let items = list.split([',', '}']).filter(move |item| list.is_empty() || !item.is_empty());
        items.map(move |last| format!("{start}{last}"))
    });
    let homes = paths.filter_map(|path| {
        let path = match path.split_once("::")? {
            ("crate", rest) => rest.to_owned(),
            ("super", rest) => format!("{parent}::{rest}").trim_start_matches(':').to_owned(),
            _ => format!("{module}::{path}"),
        };
        let path = path + "::";
        let holders = all.keys().filter(|name| path.starts_with(&format!("{name}::")));
        holders.map(String::as_str).max_by_key(|name| name.len())
    });
    homes.filter(|home| *home != module).collect()
}

#[test]
fn no_folder_uses_one_above_it_and_no_files_form_a_circle() {
    for (source, layers) in [
        ("interp/src", &["system", "language", "extras", "internals", "lib"][..]),
        (
            "harness/src",
            &["support", "conformance", "fuzz", "trees", "commands", "test_suite", "lib"],
        ),
        ("frontends/src", &["emit", "mk", "am", "potato", "lib"]),
    ] {
        let all = modules(source);
        let height = |module: &str| layers.iter().position(|layer| module.starts_with(layer));
        let mut left: BTreeMap<_, _> =
            all.keys().map(|module| (module.as_str(), imports(module, &all))).collect();
        assert!(left.values().any(|used| used.len() > 3), "no imports were seen");
        for (module, used) in &left {
            assert!(used.iter().all(|other| height(other) <= height(module)), "{module}: {used:?}");
        }
        while let Some((&free, _)) =
            left.iter().find(|(_, used)| used.iter().all(|other| !left.contains_key(other)))
        {
            left.remove(free);
        }
        assert!(left.is_empty(), "a circle among {:?}", left.keys());
    }
}

#[test]
fn every_clause_is_named_at_the_top_of_a_module_and_every_name_there_is_a_clause() {
    let spec = fs::read_to_string(Path::new(ROOT).join("docs/spec.md")).unwrap();
    let clauses: Vec<_> =
        spec.lines().filter_map(|line| line.strip_prefix("- **")?.split("**").next()).collect();
    let all = modules("interp/src");
    let comments =
        all.values().flat_map(|code| code.lines().filter(|line| line.starts_with("//!")));
    let named: Vec<_> = comments
        .flat_map(|line| line.split('`').skip(1).step_by(2))
        .filter(|word| word.contains('.') && !word.contains('/'))
        .collect();
    for clause in &clauses {
        assert!(named.contains(clause), "no module names {clause}");
    }
    for name in &named {
        assert!(clauses.contains(name), "{name} is no clause");
    }
}
