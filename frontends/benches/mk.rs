//! Times `mamfrom mk` side by side with 9base's mk, and `mamfrom am` with GNU make. `MK_ORIGINAL`
//! gives another path for the real mk.

mod turns;

use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, SystemTime};
use std::{env, io};

use tempfile::TempDir;
use turns::report;
use wait4::Wait4;

const OURS: &[&str] = &[env!("CARGO_BIN_EXE_mamfrom"), "mk"];

/// Creates a project with `objects` object files. Each has its own rule and is up to date.
fn project(objects: usize) -> io::Result<TempDir> {
    let folder = TempDir::new()?;
    let mut goal = "all:V:".to_owned();
    let mut rules = String::new();
    for number in 0..objects {
        goal += &format!(" {number}.o");
        rules += &format!("{number}.o: {number}.c\n\t: > $target\n");
        for (suffix, hours) in [("c", 2), ("o", 1)] {
            File::create(folder.path().join(format!("{number}.{suffix}")))?
                .set_modified(SystemTime::now() - Duration::from_secs(hours * 3600))?;
        }
    }
    fs::write(folder.path().join("mkfile"), format!("{goal}\n{rules}"))?;
    let plain = format!("{goal}\n{rules}").replace(":V:", ":").replace("$target", "out");
    fs::write(folder.path().join("makefile"), plain)?;
    Ok(folder)
}

fn with_mkfile(text: &str) -> io::Result<TempDir> {
    let folder = TempDir::new()?;
    fs::write(folder.path().join("mkfile"), text).map(|()| folder)
}

/// Creates a mkfile with four chains of four steps. Each chain takes one second in total, and has
/// its one slow step at a different position.
fn uneven_chains() -> io::Result<TempDir> {
    let mut text = "NPROC=4\nall:V: 0.3 1.3 2.3 3.3\n".to_owned();
    for (chain, step) in (0..16).map(|number| (number / 4, number % 4)) {
        let before = if step == 0 { String::new() } else { format!("{chain}.{}", step - 1) };
        let seconds = if step == chain { 0.97 } else { 0.01 };
        text += &format!("{chain}.{step}:V: {before}\n\tsleep {seconds}\n");
    }
    with_mkfile(&text)
}

fn report_memory() -> io::Result<()> {
    let names = (0..4_000).map(|number| format!(" build_objects_some_module_source_{number:05}.o"));
    let rules = "prog: $OFILES\n\techo $prereq > prog\n%.o:\n\t: > $target\n";
    let folder = with_mkfile(&format!("OFILES={}\n{rules}", String::from_iter(names)))?;
    let mut command = Command::new(OURS[0]);
    let ended = command.arg("mk").current_dir(&folder).stdout(Stdio::null()).spawn()?.wait4()?;
    assert!(ended.status.success());
    println!("4,000 objects with long names: {:.1} MB", ended.rusage.maxrss as f64 / 1e6);
    Ok(())
}

fn main() -> io::Result<()> {
    let mk = env::var("MK_ORIGINAL").unwrap_or("/usr/lib/plan9/bin/mk".to_owned());
    report_memory()?;
    let small = project(2_000)?;
    let middle = project(10_000)?;
    let large = project(100_000)?;
    let small = small.path();
    let middle = middle.path();
    let large = large.path();
    report("Nothing to do, 100,000 rules over 10,000", (OURS, large), (OURS, middle))?;
    let am = [OURS[0], "am", "makefile"];
    let make = ["make", "-r"];
    report(
        "Nothing to do for am and 10,000 sources, over make -r",
        (&am, middle),
        (&make, middle),
    )?;
    if !Path::new(&mk).is_file() {
        println!("There is no {mk} to compare with.");
        return Ok(());
    }
    report("Nothing to do for 10,000 objects, over mk", (OURS, middle), (&[&mk], middle))?;
    let chains = uneven_chains()?;
    report("Uneven chains in four slots, over mk", (OURS, chains.path()), (&[&mk], chains.path()))?;
    let forced = [OURS, &["-a"]].concat();
    report("2,000 tiny recipes, over mk", (&forced, small), (&[&mk, "-a"], small))
}
