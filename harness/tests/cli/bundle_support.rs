//! Helpers for testing a bundle, which is the shell script that `mamtest bundle` writes. They run the
//! bundle, compare its verdicts with those of `mamtest run`, and compile small implementations in C.

use std::collections::BTreeMap;
use std::fs;
use std::process::{Command, Output};

use crate::support::Desk;

/// Returns a command that runs the bundle in `suite`, a subfolder of the test's temporary folder.
pub fn run_bundle(desk: &Desk, arguments: &str) -> Command {
    let mut command = Command::new("sh");
    command.arg("suite/run").args(shlex::split(arguments).unwrap());
    command.current_dir(desk.path("")).env("TMPDIR", desk.path("tmp"));
    command
}

/// Parses TAP output. Returns a map from each case's id to its verdict (`pass`, `fail`, `xfail` or
/// `skip`), together with the exit status.
pub fn verdicts(output: &Output) -> (BTreeMap<String, &'static str>, Option<i32>) {
    let tap = String::from_utf8_lossy(&output.stdout);
    let tests = tap.lines().filter(|line| line.starts_with("ok ") || line.starts_with("not ok "));
    let verdicts = tests.map(|line| {
        let (id, directive) = line.split_once(" # ").unwrap_or((line, ""));
        let verdict = match directive.get(..4) {
            Some("TODO") => "xfail",
            Some("SKIP") => "skip",
            _ if line.starts_with("ok") => "pass",
            _ => "fail",
        };
        (id.split_once(" - ").unwrap().1.to_owned(), verdict)
    });
    (verdicts.collect(), output.status.code())
}

/// Runs the cases that `options` selects on `program`, once through a new bundle and once through
/// `mamtest run`. Checks that both give the same verdicts and exit status, and returns the verdicts in
/// the order of the case ids.
pub fn assert_agreement(desk: &Desk, program: &str, options: &str) -> Vec<&'static str> {
    desk.mamtest(&format!("bundle suite {options}")).success();
    let bundle = run_bundle(desk, &format!("--timeout=60 {program}")).output().unwrap();
    let run = format!("run --format tap --timeout 60 --impl {program} {options}");
    let run = desk.command(&run).output().unwrap();
    let bundle_stderr = String::from_utf8_lossy(&bundle.stderr);
    let from_bundle = verdicts(&bundle);
    let from_run = verdicts(&run);
    for (id, verdict) in &from_run.0 {
        let case = fs::read(desk.path(format!("cases/{id}.case"))).unwrap_or_default();
        let case = String::from_utf8_lossy(&case);
        assert_eq!(
            from_bundle.0.get(id),
            Some(verdict),
            "{id} on {program}\n{case}{bundle_stderr}"
        );
    }
    assert_eq!(from_bundle, from_run, "{bundle_stderr}");
    desk.assert_tidy();
    from_bundle.0.into_values().collect()
}

/// Compiles the program `./impl`, which runs the C statements `bug` and then executes the reference
/// interpreter.
pub fn compile(desk: &Desk, flags: &str, bug: &str) {
    let real = desk.path("real/mamake");
    let main = format!("int main(int argc, char **argv) {{ {bug}; execv({real:?}, argv); }}");
    desk.write(
        "impl.c",
        format!("#include <signal.h>\n#include <stdlib.h>\n#include <string.h>\n#include <unistd.h>\n{main}\n"),
    );
    let mut cc = assert_cmd::Command::new("cc");
    cc.current_dir(desk.path(""))
        .args(["-w", "-o", "impl", "impl.c"])
        .args(flags.split_whitespace());
    cc.assert().success();
}
