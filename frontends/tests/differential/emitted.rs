//! An emitted Mamfile against the direct run. A warning excuses only the difference that it names:
//! the direct run is then changed in just that way, and must agree in all else.

use std::cell::Cell;
use std::{env, fs};

use proptest::prelude::*;

use crate::MAMFROM;
use crate::history::{History, Outcome};

const REMOVAL: &str = "MAM removes the target of a recipe that fails";
const RUNS_ONCE: &str = "runs once for goals that are named together";

#[derive(Debug, PartialEq)]
struct Seen {
    has_failed: bool,
    log: Vec<String>,
    products: Vec<String>,
}

/// Returns whether it has needed no warning but that about failed targets, nor been given another line.
pub fn agrees(history: &History, make: &[&str]) -> Result<bool, TestCaseError> {
    let (direct, is_mk) = ([&[MAMFROM], make].concat(), make[0] == "mk");
    // The first rule stands last among the files.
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
        let seen = history.runs.iter().map(|run| {
            folder.edit(run);
            let operands =
                run.options.iter().filter(|option| option.starts_with("WORD")).chain(&run.goals);
            let outcome =
                folder.run(&[program, options].concat(), &operands.cloned().collect::<Vec<_>>());
            let Outcome { status, stderr, mut log, .. } = outcome;
            has_run_once.set(has_run_once.get() || stderr.contains(RUNS_ONCE));
            let failed = log.iter().filter_map(|line| line.strip_prefix("failed "));
            failed
                .filter(|_| warns(REMOVAL))
                .for_each(|name| _ = fs::remove_file(folder.path(name)));
            // mk starts all that is ready before it goes up.
            if is_mk {
                log.sort();
            }
            let has_failed = status != Some(0) || stderr.contains("exit status=");
            Seen { has_failed, log, products: folder.products() }
        });
        seen.collect()
    };
    // For the same reason, only `-k` makes it certain which of mk's recipes run.
    let options: &[&str] = if is_mk { &["-k"] } else { &[] };
    let (mut emitted, mut expected) = (run_all(&mamake, options), run_all(&direct, options));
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
            // Its first line names a recipe. The others depend on how often it has run.
            seen.log.retain(|line| line.starts_with('t') && !line.contains(' '));
            seen.log.sort();
            seen.log.dedup();
            seen.products
                .iter_mut()
                .for_each(|product| product.truncate(product.find(':').unwrap()));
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
