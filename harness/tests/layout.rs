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
            &["support", "conformance", "fuzz", "trees", "extras", "commands", "test_suite", "lib"],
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

/// The clause names in each comment of the interpreter. Adjacent comment lines count as one comment.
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
    // A file name such as `NAME.req` has a capital letter, or no letters before its dot.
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
