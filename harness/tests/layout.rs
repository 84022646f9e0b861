//! Tests that the source code is organized as `docs/architecture.md` says: the folders form layers, no
//! modules import each other in a cycle, and the interpreter's comments name every clause of the
//! specification.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use walkdir::WalkDir;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Returns the code of each module under the folder `source`, without its unit tests. The keys are
/// module paths, such as `language::bind`.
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

/// Returns the other modules to which the code of `module` refers, in `use` lines or in any other path.
fn imports<'a>(module: &str, all: &'a BTreeMap<String, String>) -> BTreeSet<&'a str> {
    let parent = module.rsplit_once("::").map_or("", |(parent, _)| parent);
    let code = all[module].replace(",\n", ",").replace("{\n", "{").replace(", ", ",");
    let words = code.split(|c: char| !c.is_alphanumeric() && !"_:{},".contains(c));
    let paths = words.filter(|word| word.contains("::")).flat_map(|word| {
        let (start, list) = word.split_once('{').unwrap_or((word, ""));
        let items = list.split([',', '}']).filter(move |item| list.is_empty() || !item.is_empty());
        items.map(move |last| format!("{start}{last}"))
    });
    let imported_modules = paths.filter_map(|path| {
        let path = match path.split_once("::")? {
            ("crate", rest) => rest.to_owned(),
            ("super", rest) => format!("{parent}::{rest}").trim_start_matches(':').to_owned(),
            _ => format!("{module}::{path}"),
        };
        let path = path + "::";
        let enclosing_modules = all.keys().filter(|name| path.starts_with(&format!("{name}::")));
        enclosing_modules.map(String::as_str).max_by_key(|name| name.len())
    });
    imported_modules.filter(|imported| *imported != module).collect()
}

#[test]
fn no_folder_imports_a_higher_layer_and_no_modules_form_a_cycle() {
    for (source, layers) in [
        ("interp/src", &["system", "language", "extras", "internals", "lib"][..]),
        (
            "harness/src",
            &["support", "conformance", "fuzz", "trees", "extras", "commands", "test_suite", "lib"],
        ),
        ("frontends/src", &["emit", "mk", "am", "potato", "lib"]),
    ] {
        let all = modules(source);
        let layer_of = |module: &str| layers.iter().position(|layer| module.starts_with(layer));
        let mut remaining: BTreeMap<_, _> =
            all.keys().map(|module| (module.as_str(), imports(module, &all))).collect();
        assert!(remaining.values().any(|used| used.len() > 3), "no imports were seen");
        for (module, used) in &remaining {
            assert!(
                used.iter().all(|other| layer_of(other) <= layer_of(module)),
                "{module}: {used:?}"
            );
        }
        // Repeatedly remove a module that imports none of the remaining modules. Any module that
        // cannot be removed is part of a cycle, or depends on one.
        while let Some((&removable, _)) = remaining
            .iter()
            .find(|(_, used)| used.iter().all(|other| !remaining.contains_key(other)))
        {
            remaining.remove(removable);
        }
        assert!(remaining.is_empty(), "a circle among {:?}", remaining.keys());
    }
}

/// Returns the clause names in each comment of the interpreter. Adjacent comment lines count as one
/// comment.
fn clauses_by_comment(is_clause_name: impl Fn(&str) -> bool) -> Vec<Vec<String>> {
    let mut comments = vec![Vec::new()];
    for (module, code) in modules("interp/src").into_iter().chain(modules("interp/common/src")) {
        for line in code.lines().map(str::trim_start) {
            if !line.starts_with("//") {
                comments.push(Vec::new());
                continue;
            }
            for name in line.split('`').skip(1).step_by(2).filter(|word| is_clause_name(word)) {
                assert!(
                    !line.starts_with("//!"),
                    "{module} names {name} in its header, not at its code"
                );
                comments.last_mut().unwrap().push(name.to_owned());
            }
        }
    }
    comments
}

#[test]
fn every_clause_is_named_at_its_code_and_every_such_name_is_a_clause() {
    let spec = fs::read_to_string(Path::new(ROOT).join("docs/spec.md")).unwrap();
    let clauses: BTreeSet<_> =
        spec.lines().filter_map(|line| line.strip_prefix("- **")?.split("**").next()).collect();
    // A clause name has only lowercase letters before its first dot. This excludes file names such as
    // `NAME.req`, and those that begin with a dot.
    let comments = clauses_by_comment(|word| {
        word.split_once('.').is_some_and(|(chapter, _)| {
            !chapter.is_empty() && chapter.bytes().all(|byte| byte.is_ascii_lowercase())
        })
    });
    for names in &comments {
        assert!(names.len() <= 3, "one comment lists too many clauses: {names:?}");
    }
    let named: BTreeSet<_> = comments.iter().flatten().map(String::as_str).collect();
    let unnamed: Vec<_> = clauses.difference(&named).collect();
    assert!(unnamed.is_empty(), "no comment in the interpreter names {unnamed:?}");
    let unknown: Vec<_> = named.difference(&clauses).collect();
    assert!(unknown.is_empty(), "these are not clauses: {unknown:?}");
}
