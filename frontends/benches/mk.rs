//! `mamfrom mk` and 9base's mk in turns. `MK_ORIGINAL` names a mk in another place.

mod turns;

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{env, io};

use tempfile::TempDir;
use turns::report;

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
