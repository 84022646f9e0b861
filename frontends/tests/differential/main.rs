//! Generated makefiles, with edits between runs: `mk` against 9base's, and `am` against GNU make.
//!
//! `MAMFROM_MAKEFILES` sets how many of each, and `MK_ORIGINAL` names a mk in another place.

mod am;
mod history;
mod mk;

use std::env;
use std::path::PathBuf;
use std::process::Command;

use libtest_mimic::{Arguments, Failed, Trial};
use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use history::{History, Judged};

fn agree(
    histories: impl Strategy<Value = History>,
    ours: &[&str],
    theirs: &[&str],
    judged: Judged,
) -> Result<(), Failed> {
    let cases = env::var("MAMFROM_MAKEFILES").map_or(Ok(60), |count| count.parse())?;
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&histories, |history| {
        let (ours, theirs) = (history.play(ours, judged), history.play(theirs, judged));
        proptest::prop_assert!(ours == theirs, "\n== ours\n{ours}== theirs\n{theirs}");
        Ok(())
    });
    Ok(outcome?)
}

fn main() {
    let mamfrom = env!("CARGO_BIN_EXE_mamfrom");
    let mk = env::var("MK_ORIGINAL").unwrap_or("/usr/lib/plan9/bin/mk".to_owned());
    let has_mk = PathBuf::from(&mk).is_file();
    let version = Command::new("make").arg("--version").output();
    let has_gnu_make = version.is_ok_and(|output| output.stdout.starts_with(b"GNU Make"));
    let trials = vec![
        Trial::test("mk_agrees_with_9base", move || {
            agree(mk::histories(), &[mamfrom, "mk"], &[&mk], Judged::StatusAndOutput)
        })
        .with_ignored_flag(!has_mk),
        Trial::test("am_agrees_with_gnu_make", move || {
            let (ours, theirs) = ([mamfrom, "am", "mkfile"], ["make", "-rf", "mkfile"]);
            agree(am::histories(), &ours, &theirs, Judged::SuccessAndCommands)
        })
        .with_ignored_flag(!has_gnu_make),
    ];
    libtest_mimic::run(&Arguments::from_args(), trials).exit();
}
