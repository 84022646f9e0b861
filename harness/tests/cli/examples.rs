//! The examples of the README and of the tutorial do what they show.
//!
//! A block marked `file=NAME` is written to that file. In one marked `console`, each line after `$ ` is
//! run, and the lines below it are its output. A line `...` stands for all the rest.

use std::os::unix::fs::symlink;
use std::{env, fs};

use assert_cmd::Command;

use crate::support::{Desk, MAMTEST};

/// Returns how many commands it has run.
fn run_examples(page: &str) -> usize {
    let desk = Desk::new();
    symlink(MAMTEST, desk.path("real/mamtest")).unwrap();
    fs::create_dir(desk.path("work")).unwrap();
    let mut count = 0;
    for block in page.split("```").skip(1).step_by(2) {
        let (marks, text) = block.split_once('\n').unwrap();
        if let Some((_, name)) = marks.split_once("file=") {
            desk.write(format!("work/{name}"), text);
        }
        let text = format!("\n{text}");
        for example in text.split("\n$ ").skip(1).filter(|_| marks == "console") {
            let (command, shown) = example.split_once('\n').unwrap_or((example, ""));
            let mut shell = Command::new("sh");
            shell.args(["-c", &format!("exec 2>&1; {command}")]).current_dir(desk.path("work"));
            shell.env(
                "PATH",
                format!("{}:{}", desk.path("real").display(), env::var("PATH").unwrap()),
            );
            let output = shell.env("XDG_CACHE_HOME", desk.path("cache")).output().unwrap().stdout;
            let output = String::from_utf8(output).unwrap().replace(MAMTEST, "mamake");
            match shown.trim().strip_suffix("...") {
                Some(start) => assert!(output.trim().starts_with(start), "{command}\n{output}"),
                None => assert_eq!(output.trim(), shown.trim(), "{command}"),
            }
            count += 1;
        }
    }
    count
}

#[test]
fn the_readme_shows_what_really_happens() {
    assert!(run_examples(include_str!("../../../README.md")) >= 2);
}

#[test]
fn the_tutorial_shows_what_really_happens() {
    assert!(run_examples(include_str!("../../../docs/tutorial.md")) >= 10);
}
