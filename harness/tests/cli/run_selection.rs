//! Tests how `mamtest run` selects cases, strict levels and editions (dated versions of the language).

use predicates::str::contains;

use crate::support::{Desk, GREETING};

fn desk() -> Desk {
    let desk = Desk::new();
    let headers = [
        ("a/one", "clauses: rules.makp"),
        ("a/one-more", "tier: robust"),
        ("b/high", "levels: 5"),
        ("b/new", "editions: 2026-03"),
        ("b/range", "levels: 2-4\nenv L={{level}}"),
    ];
    for (id, header) in headers {
        desk.write(format!("cases/{id}.case"), format!("{header}\nrun\n-- Mamfile --\n"));
    }
    desk
}

/// Runs the cases with `options`, and returns the ids of those that passed, separated by spaces. Every
/// case here passes unless it is skipped.
fn ran(desk: &Desk, options: &str) -> String {
    let statuses = desk.statuses(&format!("run --cases cases {options}"), 0);
    let passed: Vec<_> =
        statuses.into_iter().filter(|(_, status)| status == "pass").map(|(id, _)| id).collect();
    passed.join(" ")
}

#[test]
fn filters_choose_by_id_part_pattern_or_clause() {
    let desk = desk();
    assert_eq!(ran(&desk, "a/one"), "a/one");
    assert_eq!(ran(&desk, "one high"), "a/one a/one-more b/high");
    assert_eq!(ran(&desk, "'b/*e*'"), "b/new b/range");
    assert_eq!(ran(&desk, "rules.makp"), "a/one");
    assert_eq!(ran(&desk, "--tier robust"), "a/one-more");
}

#[test]
fn selecting_no_case_is_an_error() {
    let desk = desk();
    desk.mamtest("run --cases cases one typo").code(2).stderr(contains("no case matches 'typo'"));
    desk.mamtest("list --cases cases typo").code(2);
    desk.mamtest("run --cases cases --tier compatible").code(2);
    desk.mamtest("run --cases cases high --max-level 4")
        .code(2)
        .stderr(contains("none of these cases"));
    desk.mamtest("run --cases real").code(2).stderr(contains("holds no *.case"));
    desk.mamtest("run --cases nowhere").code(2).stderr(contains("nowhere"));
}

#[test]
fn cases_for_other_levels_and_editions_are_skipped() {
    let desk = desk();
    assert_eq!(ran(&desk, "b/"), "b/high b/new b/range");
    assert_eq!(ran(&desk, "b/ --impl real/mamake"), "b/high b/range");
    assert_eq!(ran(&desk, "b/ --edition 2024-07"), "b/range");
    assert_eq!(ran(&desk, "b/ --max-level 1"), "b/new");
    let runs = |options| {
        desk.json(&format!("run --cases cases range {options}"), 0)["cases"][0]["runs"]
            .as_array()
            .unwrap()
            .len()
    };
    assert_eq!(
        [runs(""), runs("--max-level 3"), runs("--level 4"), runs("--edition all")],
        [3, 2, 1, 9]
    );
}

#[test]
fn shards_cover_each_case_once() {
    let desk = desk();
    let mut ids: Vec<_> = (1..=7)
        .flat_map(|part| {
            desk.statuses(&format!("run --cases cases --shard {part}/7"), 0).into_keys()
        })
        .collect();
    ids.sort();
    assert_eq!(ids.join(" "), ran(&desk, ""));
    for bad in ["0/2", "3/2", "1", "1/0"] {
        desk.mamtest(&format!("run --shard {bad}")).code(2);
    }
}

#[test]
fn own_cases_add_to_the_built_in_ones_and_may_name_a_new_level() {
    let desk = Desk::new();
    desk.write("a/mine.case", GREETING);
    desk.write("b/next.case", "levels: 6\nrun\n  stdout 6\n-- Mamfile --\n{{strict}}\n");
    let count = |options: &str| desk.stdout(&format!("list {options}"), 0).lines().count();
    assert_eq!(count("--cases a --cases b --cases built-in"), count("") + 2);
    desk.script("impl", "sed -n 's/.*STRICT //p' Mamfile");
    desk.write("p.toml", "max-level = 6\nedition = '2026-03'\n");
    assert_eq!(desk.statuses("run --cases b --impl ./impl --profile p.toml", 0)["next"], "pass");
    desk.write("b/mine.case", "run\n");
    desk.mamtest("list --cases a --cases b").code(2).stderr(contains("same id"));
}
