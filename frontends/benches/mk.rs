//! `mamfrom mk` and 9base's mk in turns. `MK_ORIGINAL` names a mk in another place.

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};
use std::{env, io};

use tempfile::TempDir;

const ROUNDS: usize = 7;
const OURS: &[&str] = &[env!("CARGO_BIN_EXE_mamfrom"), "mk"];

/// So many objects, each with a rule of its own, and all up to date.
fn project(objects: usize) -> io::Result<TempDir> {
    let folder = TempDir::new()?;
    let (mut goal, mut rules) = ("all:V:".to_owned(), String::new());
    for number in 0..objects {
        goal += &format!(" {number}.o");
        rules += &format!("{number}.o: {number}.c\n\t: > $target\n");
        for (suffix, hours) in [("c", 2), ("o", 1)] {
            File::create(folder.path().join(format!("{number}.{suffix}")))?
                .set_modified(SystemTime::now() - Duration::from_secs(hours * 3600))?;
        }
    }
    fs::write(folder.path().join("mkfile"), format!("{goal}\n{rules}"))?;
    Ok(folder)
}

fn seconds((words, folder): (&[&str], &Path)) -> io::Result<f64> {
    let start = Instant::now();
    let mut command = Command::new(words[0]);
    let status = command.args(&words[1..]).current_dir(folder).stdout(Stdio::null()).status()?;
    assert!(status.success(), "{words:?} has failed");
    Ok(start.elapsed().as_secs_f64())
}

fn report(work: &str, first: (&[&str], &Path), second: (&[&str], &Path)) -> io::Result<()> {
    let ratios = (0..ROUNDS).map(|_| Ok(seconds(first)? / seconds(second)?));
    let mut ratios: Vec<f64> = ratios.collect::<io::Result<_>>()?;
    ratios.sort_by(f64::total_cmp);
    println!("{work}: {:.2} ({:.2}-{:.2})", ratios[ROUNDS / 2], ratios[0], ratios[ROUNDS - 1]);
    Ok(())
}

fn main() -> io::Result<()> {
    let mk = env::var("MK_ORIGINAL").unwrap_or("/usr/lib/plan9/bin/mk".to_owned());
    let (small, middle, large) = (project(2_000)?, project(10_000)?, project(100_000)?);
    let (small, middle, large) = (small.path(), middle.path(), large.path());
    report("Nothing to do, 100,000 rules over 10,000", (OURS, large), (OURS, middle))?;
    if !Path::new(&mk).is_file() {
        println!("There is no {mk} to compare with.");
        return Ok(());
    }
    report("Nothing to do for 10,000 objects, over mk", (OURS, middle), (&[&mk], middle))?;
    let forced = [OURS, &["-a"]].concat();
    report("2,000 tiny recipes, over mk", (&forced, small), (&[&mk, "-a"], small))
}
