//! Tests that the examples in the README and in the tutorial print what those pages show.
//!
//! A fenced block that is marked `file=NAME` is written to that file. In a block that is marked
//! `console`, each line that begins with `$ ` is run, and the lines below it are its expected output. A
//! final line `...` matches any remaining output. Every command on a `$` line must succeed, unless the
//! line ends in `# exits with N`.

use std::os::unix::fs::symlink;
use std::{env, fs};

use assert_cmd::Command;

use crate::support::{Desk, MAMTEST};

/// Runs and checks all examples in the Markdown text `page`, and returns the number of `$` lines that
/// it has run.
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
        if marks != "console" {
            continue;
        }
        for example in format!("\n{text}").split("\n$ ").skip(1) {
            let (command, shown) = example.split_once('\n').unwrap_or((example, ""));
            check_example(&desk, command, shown.trim());
            count += 1;
        }
    }
    count
}

fn check_example(desk: &Desk, command: &str, shown: &str) {
    let search_path = format!("{}:{}", desk.path("real").display(), env::var("PATH").unwrap());
    let mut shell = Command::new("sh");
    shell.args(["-ec", &format!("exec 2>&1; {command}")]).current_dir(desk.path("work"));
    shell.env("PATH", search_path).env("XDG_CACHE_HOME", desk.path("cache"));
    let result = shell.output().unwrap();
    let output = String::from_utf8(result.stdout).unwrap().replace(MAMTEST, "mamake");

    let status =
        command.split_once("# exits with ").map_or(0, |(_, status)| status.parse().unwrap());
    assert_eq!(result.status.code(), Some(status), "{command}\n{output}");
    match shown.strip_suffix("...") {
        Some(start) => assert!(output.trim().starts_with(start), "{command}\n{output}"),
        None => assert_eq!(output.trim(), shown, "{command}"),
    }
}

#[test]
#[should_panic(expected = "false; echo same")]
fn an_example_that_fails_is_noticed_even_if_its_output_is_right() {
    run_examples("```console\n$ false; echo same\nsame\n```");
}

#[test]
fn the_readme_shows_what_really_happens() {
    assert!(run_examples(include_str!("../../../README.md")) >= 2);
}

#[test]
fn the_tutorial_shows_what_really_happens() {
    assert!(run_examples(include_str!("../../../docs/tutorial.md")) >= 10);
}
