//! Differential tests on generated makefiles, with file edits between runs. They compare
//! `mamfrom mk` with 9base's mk, `mamfrom am` with GNU make, and the emitted Mamfiles of all three
//! makes with direct runs.
//!
//! `MAMFROM_MAKEFILES` sets the number of makefiles for each test. `MK_ORIGINAL` gives another path
//! for the real mk, and `MAMAKE_ORIGINAL` names another implementation of MAM to run the Mamfiles.

mod emitted;
mod explicit;
mod history;
mod mk;
mod real;

use std::cell::Cell;
use std::env;
use std::path::PathBuf;
use std::process::Command;

use explicit::Make;
use history::History;
use libtest_mimic::{Arguments, Failed, Trial};
use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestCaseResult, TestRunner};

const MAMFROM: &str = env!("CARGO_BIN_EXE_mamfrom");

/// The default number of Potato Make scripts. Each run starts Guile, which is slow, so the number is
/// low. It cannot be much lower, because the test requires 80% of the scripts to translate without a
/// warning. About one script in seven gets one, so a small sample could miss that share by chance.
const POTATO_SCRIPTS: u32 = 25;

/// Runs `check` on `default_count` generated histories (makefiles with edits and runs), or on as
/// many as `MAMFROM_MAKEFILES` says. Returns the number of histories.
fn for_all(
    default_count: u32,
    histories: impl Strategy<Value = History>,
    check: impl Fn(History) -> TestCaseResult,
) -> Result<u32, Failed> {
    let cases = env::var("MAMFROM_MAKEFILES").map_or(Ok(default_count), |count| count.parse())?;
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    TestRunner::new(config).run(&histories, check)?;
    Ok(cases)
}

/// Checks that the emitted Mamfiles behave like direct runs of their makefiles. A Mamfile may differ
/// if `--emit` has warned about it, so the emitter could pass by warning about everything. To prevent
/// that, at least 80% of the makefiles must get no warning, apart from the usual one about the removal
/// of failed targets.
fn check_emitted_mamfiles(
    default_count: u32,
    histories: impl Strategy<Value = History>,
    make: &[&str],
) -> Result<(), Failed> {
    let unwarned = Cell::new(0);
    let all = for_all(default_count, histories, |history| {
        if emitted::agrees(&history, make)? {
            unwarned.set(unwarned.get() + 1);
        }
        Ok(())
    })?;
    let share = format!(
        "{} of {all} for {} need no warning but that about failed targets",
        unwarned.get(),
        make[0]
    );
    println!("{share}");
    if unwarned.get() * 100 >= all * 80 { Ok(()) } else { Err(share.into()) }
}

fn main() {
    let mk = env::var("MK_ORIGINAL").unwrap_or("/usr/lib/plan9/bin/mk".to_owned());
    let has_mk = PathBuf::from(&mk).is_file();
    let version = |program: &str| Command::new(program).arg("--version").output();
    let has_gnu_make = version("make").is_ok_and(|output| output.stdout.starts_with(b"GNU Make"));
    let trials = vec![
        Trial::test("emitted_potato_agrees", || {
            check_emitted_mamfiles(
                POTATO_SCRIPTS,
                explicit::histories(Make::Potato),
                &["potato", "mkfile"],
            )
        })
        .with_ignored_flag(version("guile-3.0").is_err()),
        Trial::test("mk_agrees_with_9base", move || {
            for_all(60, mk::histories(), |history| real::mk_agrees(&history, &mk)).map(drop)
        })
        .with_ignored_flag(!has_mk),
        Trial::test("am_agrees_with_gnu_make", || {
            for_all(40, explicit::histories(Make::LikeGnu), |history| real::am_agrees(&history))
                .map(drop)
        })
        .with_ignored_flag(!has_gnu_make),
        Trial::test("emitted_mk_agrees", || check_emitted_mamfiles(50, mk::histories(), &["mk"])),
        Trial::test("emitted_am_agrees", || {
            check_emitted_mamfiles(20, explicit::histories(Make::Am), &["am", "mkfile"])
        }),
    ];
    // Each test mostly waits for child processes, so by default they all run at once.
    let mut arguments = Arguments::from_args();
    arguments.test_threads.get_or_insert(trials.len());
    libtest_mimic::run(&arguments, trials).exit();
}
