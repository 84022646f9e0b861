//! Compares the runs of an emitted Mamfile with direct runs, in which `mamfrom` builds the same
//! makefile itself.
//!
//! A warning from `--emit` permits only the difference that it describes. The comparison is then
//! adjusted for that one difference, and everything else must still agree.

use std::cell::Cell;
use std::{env, fs};

use proptest::prelude::*;

use crate::MAMFROM;
use crate::history::{History, Outcome};

const REMOVAL: &str = "MAM removes the target of a recipe that fails";
const RUNS_ONCE: &str = "runs once for goals that are named together";

/// The observable result of one run.
#[derive(Debug, PartialEq)]
struct Seen {
    has_failed: bool,
    log: Vec<String>,
    file_states: Vec<String>,
}

/// Fails if the emitted Mamfile behaves differently from a direct build of the makefile by `mamfrom`,
/// unless a warning from `--emit` describes that difference.
///
/// Returns true if the results are exactly equal, and `--emit` gave no warning other than `REMOVAL`
/// (MAM removes the target of a failed recipe). Otherwise a test that passes returns false.
pub fn agrees(history: &History, make: &[&str]) -> Result<bool, TestCaseError> {
    let direct = [&[MAMFROM], make].concat();
    let is_mk = make[0] == "mk";
    // The last entry of `history.files` is a target of the makefile's first rule. That target is
    // passed as the first goal, so that it becomes the Mamfile's default goal.
    let named = history.runs.iter().flat_map(|run| &run.goals);
    let goals: Vec<String> = history.files.last().into_iter().chain(named).cloned().collect();
    let first = history.start();
    let emit = first.run(&[&[MAMFROM, "--emit", "Mamfile"], make].concat(), &goals);
    prop_assert_eq!(emit.status, Some(0), "{}", emit.stderr);
    let warns = |text: &str| emit.stderr.contains(text);

    let original = env::var("MAMAKE_ORIGINAL");
    let mamake = original.as_ref().map_or(vec![MAMFROM, "--as-mamake"], |program| vec![program]);
    let has_run_once = Cell::new(false);
    let run_all = |program: &[&str], options: &[&str]| -> Vec<Seen> {
        let mut folder = history.start();
        let (old, new) =
            if program == direct { ("Mamfile", "mkfile") } else { ("mkfile", "Mamfile") };
        let _ = fs::remove_file(folder.path(old));
        fs::copy(first.path(new), folder.path(new)).unwrap();
        let mut seen = Vec::new();
        for run in &history.runs {
            folder.edit(run);
            let operands =
                run.options.iter().filter(|option| option.starts_with("WORD")).chain(&run.goals);
            let outcome =
                folder.run(&[program, options].concat(), &operands.cloned().collect::<Vec<_>>());
            let Outcome { status, stderr, mut log, .. } = outcome;
            if stderr.contains(RUNS_ONCE) {
                has_run_once.set(true);
            }
            if warns(REMOVAL) {
                for name in log.iter().filter_map(|line| line.strip_prefix("failed ")) {
                    let _ = fs::remove_file(folder.path(name));
                }
            }
            // mk starts every recipe that is ready before it moves on to their dependents, whereas
            // MAM works depth-first. So the order of the recipes is not compared.
            if is_mk {
                log.sort();
            }
            let has_failed = status != Some(0) || stderr.contains("exit status=");
            seen.push(Seen { has_failed, log, file_states: folder.file_states() });
        }
        seen
    };
    // mk and MAM run recipes in different orders, so a failure would stop them at different points.
    // With `-k`, both run the same set of recipes.
    let options: &[&str] = if is_mk { &["-k"] } else { &[] };
    let mut emitted = run_all(&mamake, options);
    let mut expected = run_all(&direct, options);
    if emitted == expected {
        return Ok(emit.stderr.lines().all(|line| line.contains(REMOVAL)));
    }
    if warns("remakes a missing intermediate") {
        expected = run_all(&direct, &["-k", "-i"]);
    }
    for seen in emitted.iter_mut().chain(&mut expected) {
        if warns("runs separately for targets") {
            seen.log = seen.log.iter().flat_map(|line| for_each_target(line)).collect();
            seen.log.sort();
        }
        if warns(RUNS_ONCE) || has_run_once.get() {
            // Compare only which recipes ran and which files exist. Each recipe first logs its
            // target's name, and only that line is kept. The other log lines, and the files'
            // contents, depend on how often the recipe ran.
            seen.log.retain(|line| line.starts_with('t') && !line.contains(' '));
            seen.log.sort();
            seen.log.dedup();
            for file in &mut seen.file_states {
                file.truncate(file.find(':').unwrap());
            }
        }
    }
    for (number, (emitted, expected)) in (1..).zip(emitted.iter().zip(&expected)) {
        let warnings = &emit.stderr;
        prop_assert!(
            emitted == expected,
            "run {number}\n{warnings}== emitted\n{emitted:#?}\n== direct\n{expected:#?}"
        );
    }
    Ok(false)
}

/// Turns `a b: c` into `a: c` and `b: c`.
fn for_each_target(line: &str) -> Vec<String> {
    let Some((targets, needs)) = line.split_once(": ") else { return vec![line.to_owned()] };
    targets.split(' ').map(|target| format!("{target}: {needs}")).collect()
}
