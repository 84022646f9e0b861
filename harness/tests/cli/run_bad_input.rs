//! Tests `mamtest run` with bad or unusual input. A malformed case or profile must give an error with
//! the file, line and cause. A file with CRLF line endings or a byte-order mark must give the same
//! result as a clean one.

use predicates::str::contains;

use crate::support::{Desk, GREETING};

#[test]
fn a_malformed_case_is_an_error_with_file_line_and_cause() {
    let bad_inputs = [
        ("tier: gold\nrun\n", 1, "unknown tier 'gold'"),
        ("# comment\nlevels: 2-100\nrun\n", 2, "'2-100' is no level"),
        ("levels: 1 2\nrun\n", 1, "several levels need"),
        ("editions: 2024-07\nlevels: 5\nrun\n", 2, "none of the case's editions"),
        ("editions: 2031\nrun\n", 1, "unknown edition"),
        ("format: 2\nrun\n", 1, "format '2'"),
        ("colour: red\nrun\n", 1, "unknown header"),
        ("tier: robust\ntier: robust\nrun\n", 2, "given twice"),
        ("run\ntier: robust\n", 2, "before the first step"),
        ("run\nstatus 1\n", 2, "must be indented"),
        ("touch a\n  status 1\nrun\n", 2, "belongs under"),
        ("run\n  stdin x\n", 2, "unknown expectation"),
        ("run\n  status 300\n", 2, "'300' is not a valid status"),
        ("run\n  quiet\n  diagnostic\n", 3, "contradicts"),
        ("run\n  signal KILL when x\n", 2, "signal INT|TERM|HUP"),
        ("run 'open\n", 1, "quote is not closed"),
        ("run {{x00}}\n", 1, "NUL"),
        ("env X\nrun\n", 1, "NAME=VALUE"),
        ("remove nothing\nrun\n", 1, "No such file"),
        ("-- Mamfile --\n", 1, "tests nothing"),
        ("", 1, "tests nothing"),
        ("run\n-- a --\n{{strikt}}\n", 3, "unknown placeholder"),
        ("run\n-- a --\n{{repeat 2}}x\n", 3, "lacks its"),
        ("run\n-- a --\n{{repeat 99999999999}}x{{end}}\n", 3, "128 MiB"),
        ("run\n-- a --\n-- a --\n", 3, "given twice"),
        ("run\n-- a mode=9 --\n", 2, "not an octal mode"),
        ("run\n-- a age=-1 --\n", 2, "not a valid age"),
        ("run\n-- a --\n-- b -- age=1\n", 3, "between the dashes"),
        ("env 'A=b c'\nrun\n", 1, "without quotes"),
        ("run\n-- a b --\n", 2, "needs quotes"),
        ("\u{0}r\u{0}u\u{0}n", 1, "UTF-16"),
    ];
    for (source, line, cause) in bad_inputs {
        let outcome = Desk::with_case(source).mamtest("run --cases cases");
        outcome
            .code(2)
            .stdout("")
            .stderr(contains(format!("cases/one.case:{line}: ")))
            .stderr(contains(cause));
    }
}

#[test]
fn no_name_reaches_outside_the_folder() {
    let uses = [
        "run\n-- NAME --\n",
        "run\nwrite NAME x\n",
        "run\nremove NAME\n",
        "run\n  file NAME x\n",
        "run\ncd NAME\n",
    ];
    for name in ["../x", "a/../../x", "/x", "{{x2e}}./x", "{{root}}/x", "'..'"] {
        for source in uses {
            let outcome =
                Desk::with_case(&source.replace("NAME", name)).mamtest("run --cases cases");
            outcome
                .code(2)
                .stderr(contains("one.case:2: "))
                .stderr(contains("outside the case's folder"));
        }
    }
}

#[test]
fn no_step_follows_a_link_out_of_the_folder() {
    for step in [
        "write door/precious x",
        "remove door/precious",
        "touch door/new",
        "copy door/precious here",
    ] {
        let desk = Desk::new();
        desk.write("outside/precious", "kept");
        desk.write(
            "cases/one.case",
            format!("shell ln -s '{}' door\n{step}\n", desk.path("outside").display()),
        );
        desk.mamtest("run --cases cases").code(1).stdout(contains("a link leads outside"));
        assert_eq!(desk.read("outside/precious"), "kept");
        assert!(!desk.path("outside/new").exists());
    }
}

#[test]
fn a_malformed_profile_is_an_error_with_file_line_and_cause() {
    let bad_inputs = [
        ("name = \"x\"\nmax-level = 100\n", 2, "highest level is 99"),
        ("\n\nedition = \"1999\"\n", 3, "1999"),
        ("format = 3\n", 1, "format 3"),
        ("format = 1\n[pins]\none = [{ levels = '0', step = 1, status = '1' }]\n", 2, "format = 2"),
        ("format = 2\n[pins]\none = [{ levels = '0', step = 1 }]\n", 3, "needs a status"),
        ("name = \"x\"\nmaxlevel = 3\n", 2, "maxlevel"),
        ("\n[[deviation]]\nname = \"x\"\n", 2, "reason"),
        ("[[deviation]]\nname = \"x\"\nreason = \" \"\n", 3, "needs a reason"),
        ("name = \"x\"\nthis is not TOML\n", 2, "expected"),
        ("n\u{0}a\u{0}", 1, "UTF-16"),
    ];
    for (source, line, cause) in bad_inputs {
        let desk = Desk::with_case(GREETING);
        desk.write("p.toml", source);
        let outcome = desk.mamtest("run --cases cases --profile p.toml");
        outcome
            .code(2)
            .stdout("")
            .stderr(contains(format!("p.toml:{line}: ")))
            .stderr(contains(cause));
    }
    Desk::new().mamtest("run --profile nowhere").code(2).stderr(contains("ksh-2024-12"));
}

#[test]
fn cases_and_profiles_read_the_same_however_they_were_saved() {
    let save_styles: [fn(&str) -> String; 4] = [
        |text| text.replace('\n', "\r\n"),
        |text| format!("\u{feff}{text}"),
        |text| text.trim_end().to_owned(),
        |text| text.replace('\n', " \t\n"),
    ];
    for save in save_styles {
        let desk = Desk::new();
        desk.write("my cases/é/good.case", save(GREETING));
        desk.write("my cases/bad.case", save("run\n  status 3\n-- Mamfile --\n"));
        desk.write("p.toml", save("[[deviation]]\nname = 'n'\nreason = 'r'\ncases = ['bad']\n"));
        let statuses = desk.statuses("run --cases 'my cases' --profile p.toml", 0);
        assert_eq!((&*statuses["é/good"], &*statuses["bad"]), ("pass", "xfail"));
    }
}

#[test]
fn empty_lines_at_the_end_of_a_case_are_no_part_of_its_last_file() {
    let case = "shell cat a b\n  stdout 1\n  stdout\n  stdout 2\n-- a --\n1\n\n-- b --\n2\n\n \n";
    Desk::with_case(case).mamtest("run --cases cases").success();
}

#[test]
fn latin1_in_a_case_stays_latin1() {
    let desk = Desk::new();
    desk.write(
        "one.case",
        b"shell cat caf\xe9\n  stdout {{xe0}} la carte\n-- caf\xe9 --\n\xe0 la carte\n",
    );
    desk.mamtest("run --cases one.case").success();
}

#[test]
fn a_temporary_folder_with_a_blank_breaks_no_case() {
    let desk = Desk::with_case("run\n-- Mamfile --\nmakp {{root}}/Mamfile\n");
    desk.write("my tmp/keep", "");
    assert!(
        desk.command("run --cases cases")
            .env("TMPDIR", desk.path("my tmp"))
            .output()
            .unwrap()
            .status
            .success()
    );
}

#[test]
fn an_empty_tmpdir_variable_is_treated_as_unset() {
    let desk = Desk::with_case(GREETING);
    assert!(desk.command("run --cases cases").env("TMPDIR", "").output().unwrap().status.success());
}

#[test]
fn a_report_path_in_a_missing_folder_is_refused_before_the_run() {
    for command in ["run --write-profile none/p", "bench . --html none/p"] {
        Desk::new().mamtest(command).code(2).stderr(contains("none/p: name a file"));
    }
}
