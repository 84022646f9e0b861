//! Compares a direct run of `mamfrom` with a run of the real mk or of GNU make.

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
        // In these mkfiles, a name that begins with `n` is the target of a rule with the attribute N.
        // Only `mk -t` creates a file for such a target. If that file is later out of date, `mamfrom`
        // touches it, but 9base's mk does not. To avoid that difference, log the file and remove it.
        for name in history.files.iter().filter(|name| name.starts_with('n')) {
            if fs::remove_file(folder.path(name)).is_ok() {
                outcome.log.push(name.clone());
            }
        }
    })
}

pub fn am_agrees(history: &History) -> Result<(), TestCaseError> {
    // GNU make uses different exit statuses, and prints its own messages on standard output.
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
        let mut seen = Vec::new();
        for run in &history.runs {
            folder.edit(run);
            let mut outcome = folder.run(program, &[&run.options[..], &run.goals].concat());
            normalize(&folder, run, &mut outcome);
            seen.push((outcome.status, outcome.stdout, outcome.log, folder.file_states()));
        }
        seen
    });
    for (number, (ours, theirs)) in (1..).zip(ours.iter().zip(&theirs)) {
        prop_assert!(ours == theirs, "run {number}\n== ours\n{ours:#?}\n== theirs\n{theirs:#?}");
    }
    Ok(())
}
