//! Tests a mkfile whose shell is Plan 9's rc. The test is ignored if 9base's rc is not installed.

use std::fs;
use std::path::Path;

use assert_cmd::Command;
use libtest_mimic::{Arguments, Failed, Trial};
use predicates::prelude::*;
use predicates::str::contains;

const RC: &str = "/usr/lib/plan9/bin/rc";

fn recipes_get_lists_in_a_run_and_in_an_emitted_mamfile() -> Result<(), Failed> {
    let folder = tempfile::tempdir()?;
    let rules =
        "L='a  a' `{echo b^(1 2)}\nall:VQ: x y\n\techo $#L $L(3) $#prereq\nx y:V:\n\ttrue\n";
    fs::write(folder.path().join("mkfile"), format!("MKSHELL={RC}\n{rules}"))?;
    let mamfrom = |arguments: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mamfrom"));
        command.current_dir(&folder).args(arguments).assert().success()
    };
    mamfrom(&["mk"]).stdout("true\n3 b2 2\n");
    mamfrom(&["--emit", "Mamfile", "mk"]).stderr(contains("mkfile:3: warning"));
    mamfrom(&["--as-mamake"]).stdout("3 b2 2\n").stderr(contains("rcmain").not());
    mamfrom(&["--as-mamake", "L=w x y z"]).stdout("4 y 2\n");
    Ok(())
}

fn main() {
    let trial = Trial::test(
        "recipes_get_lists_in_a_run_and_in_an_emitted_mamfile",
        recipes_get_lists_in_a_run_and_in_an_emitted_mamfile,
    );
    let trials = vec![trial.with_ignored_flag(!Path::new(RC).is_file())];
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}
