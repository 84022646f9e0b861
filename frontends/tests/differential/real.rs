//! A direct run against the real program.

use std::fs;

use proptest::prelude::*;

use crate::MAMFROM;
use crate::history::{Folder, History, Outcome, Run};

pub fn mk_agrees(history: &History, mk: &str) -> Result<(), TestCaseError> {
    agree(history, [&[MAMFROM, "mk"], &[mk]], |folder, run, outcome| {
        if history.makefile.contains(":P")
            || run.options.iter().any(|option| option.starts_with("NPROC"))
        {
            outcome.stdout.sort();
            outcome.log.sort();
        }
        // Only `-t` makes the file of an N rule, which 9base's mk would never touch again.
        for name in history.files.iter().filter(|name| name.starts_with('n')) {
            outcome.log.extend(fs::remove_file(folder.path(name)).map(|()| name.clone()));
        }
    })
}

pub fn am_agrees(history: &History) -> Result<(), TestCaseError> {
    // GNU make has its own statuses, and remarks on standard output.
    agree(history, [&[MAMFROM, "am", "mkfile"], &["make", "-rf", "mkfile"]], |_, _, outcome| {
        outcome.status = outcome.status.min(Some(1));
        outcome.stdout.retain(|line| !line.starts_with("make: "));
    })
}

fn agree(
    history: &History,
    programs: [&[&str]; 2],
    normalize: impl Fn(&Folder, &Run, &mut Outcome),
) -> Result<(), TestCaseError> {
    let [ours, theirs] = programs.map(|program| {
        let mut folder = history.start();
        let seen = history.runs.iter().map(|run| {
            folder.edit(run);
            let mut outcome = folder.run(program, &[&run.options[..], &run.goals].concat());
            normalize(&folder, run, &mut outcome);
            (outcome.status, outcome.stdout, outcome.log, folder.products())
        });
        seen.collect::<Vec<_>>()
    });
    for (number, (ours, theirs)) in (1..).zip(ours.iter().zip(&theirs)) {
        prop_assert!(ours == theirs, "run {number}\n== ours\n{ours:#?}\n== theirs\n{theirs:#?}");
    }
    Ok(())
}
