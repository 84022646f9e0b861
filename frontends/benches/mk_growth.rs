//! Measures how the CPU time and the memory use of `mamfrom mk` grow when the mkfile is ten times
//! as large.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, io};

use tempfile::TempDir;
use wait4::Wait4;

const ROUNDS: usize = 7;

/// Returns a mkfile with one rule for `count` targets, each of which needs its own generated file.
fn many_targets(count: usize) -> String {
    let targets = String::from_iter((0..count).map(|number| format!("o{number} ")));
    let needs = String::from_iter((0..count).map(|number| format!("o{number}: g{number}\n")));
    format!("all:V: {targets}\n{targets}:\n\ttouch $target\ng%:\n\ttouch $target\n{needs}")
}

/// Returns a mkfile with `count` assignments and one recipe. Each assignment adds a word to a list,
/// and the recipe uses that list.
fn growing_list(count: usize) -> String {
    let lines = String::from_iter((0..count).map(|number| format!("O=$O object{number}.o\n")));
    format!("{lines}all:V:\n\techo $O\n")
}

/// Runs `mamfrom`, and returns two figures: the CPU seconds of all its processes, and the peak
/// memory of the largest process in megabytes.
fn cost(arguments: &[&str], folder: &Path) -> io::Result<[f64; 2]> {
    let mut mamfrom = Command::new(env!("CARGO_BIN_EXE_mamfrom"));
    mamfrom.args(arguments).current_dir(folder).stdout(Stdio::null()).stderr(Stdio::null());
    let ended = mamfrom.spawn()?.wait4()?;
    assert!(ended.status.success(), "{arguments:?} has failed");
    let usage = ended.rusage;
    Ok([(usage.utime + usage.stime).as_secs_f64(), usage.maxrss as f64 / 1e6])
}

fn report(work: &str, arguments: &[&str], large: &Path, small: &Path) -> io::Result<()> {
    let rounds = (0..ROUNDS).map(|_| Ok((cost(arguments, large)?, cost(arguments, small)?)));
    let rounds: Vec<([f64; 2], [f64; 2])> = rounds.collect::<io::Result<_>>()?;
    for (index, unit) in ["CPU seconds", "MB"].into_iter().enumerate() {
        let mut pairs: Vec<(f64, f64)> = rounds
            .iter()
            .map(|(large, small)| (large[index] / small[index], large[index]))
            .collect();
        pairs.sort_by(|one, other| one.0.total_cmp(&other.0));
        let (ratio, amount) = pairs[ROUNDS / 2];
        let command = arguments.join(" ");
        println!("{work}, {command}: {amount:.3} {unit}, {ratio:.1} times those of a tenth");
    }
    Ok(())
}

fn main() -> io::Result<()> {
    // `cargo test --benches` also starts this program, but without `--bench`. In that case, nothing
    // is measured.
    if !env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let large = TempDir::new()?;
    let small = TempDir::new()?;
    let large = large.path();
    let small = small.path();
    let dry_run = ["mk", "-n"];
    let emit = ["--emit", "Mamfile", "mk"];

    fs::write(large.join("mkfile"), many_targets(5_000))?;
    fs::write(small.join("mkfile"), many_targets(500))?;
    report("5,000 targets", &dry_run, large, small)?;
    report("5,000 targets", &emit, large, small)?;

    fs::write(large.join("mkfile"), growing_list(5_000))?;
    fs::write(small.join("mkfile"), growing_list(500))?;
    report("5,000 appends", &dry_run, large, small)?;
    report("5,000 appends", &emit, large, small)?;
    report("5,000 appends", &["--as-mamake"], large, small)
}
