//! Measures how the CPU time and memory of `mamtest deps` grow when a tree becomes ten times as
//! large.

use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, io};

use tempfile::TempDir;
use wait4::Wait4;

const ROUNDS: usize = 3;

/// Creates a tree with one action that reads `count` files and declares none of them as a
/// prerequisite.
fn undeclared_reads(count: usize) -> io::Result<TempDir> {
    let tree = with_rules("make out\nexec - find src -type f -exec cat {} + > out\ndone\n")?;
    fs::create_dir(tree.path().join("src"))?;
    for number in 0..count {
        fs::write(tree.path().join(format!("src/f{number}")), "x\n")?;
    }
    Ok(tree)
}

/// Creates a tree with `count` actions, each of which makes a symbolic link.
fn links(count: usize) -> io::Result<TempDir> {
    let rule = |number: usize| {
        format!("make l{number}\nmakp s{number}\nexec - ln -s %{{<}} %{{@}}\ndone\n")
    };
    let tree = with_rules(&String::from_iter((0..count).map(rule)))?;
    for number in 0..count {
        fs::write(tree.path().join(format!("s{number}")), "")?;
    }
    Ok(tree)
}

fn with_rules(rules: &str) -> io::Result<TempDir> {
    let tree = TempDir::new()?;
    fs::write(tree.path().join("Mamfile"), format!("setv MAMAKE_STRICT 5\n{rules}"))?;
    Ok(tree)
}

/// Runs `mamtest deps` on `tree`, and returns two numbers. The first is the total CPU time of the
/// command's processes, in seconds. The second is the peak memory of the largest one, in megabytes.
fn cost(tree: &Path) -> io::Result<[f64; 2]> {
    let mut deps = Command::new(env!("CARGO_BIN_EXE_mamtest-for-benches"));
    deps.args(["deps", "--format", "json"]).arg(tree).env_remove("LD_LIBRARY_PATH");
    let ended = deps.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?.wait4()?;
    assert!(matches!(ended.status.code(), Some(0 | 1)), "deps has failed");
    let usage = ended.rusage;
    Ok([(usage.utime + usage.stime).as_secs_f64(), usage.maxrss as f64 / 1e6])
}

fn report(work: &str, size: usize, tree_of: fn(usize) -> io::Result<TempDir>) -> io::Result<()> {
    let large = tree_of(size)?;
    let small = tree_of(size / 10)?;
    let rounds = (0..ROUNDS).map(|_| Ok((cost(large.path())?, cost(small.path())?)));
    let rounds: Vec<([f64; 2], [f64; 2])> = rounds.collect::<io::Result<_>>()?;
    for (index, unit) in ["CPU seconds", "MB"].into_iter().enumerate() {
        let mut pairs: Vec<(f64, f64)> = rounds
            .iter()
            .map(|(large, small)| (large[index] / small[index], large[index]))
            .collect();
        pairs.sort_by(|one, other| one.0.total_cmp(&other.0));
        let (ratio, amount) = pairs[ROUNDS / 2];
        println!("{size} {work}: {amount:.1} {unit}, {ratio:.1} times those of a tenth");
    }
    Ok(())
}

fn main() -> io::Result<()> {
    // `cargo test --benches` also runs this program, but without `--bench`. Nothing is timed then.
    if !env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    report("undeclared reads", 20_000, undeclared_reads)?;
    report("links", 3_000, links)
}
