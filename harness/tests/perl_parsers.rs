//! Perl's own parsers read the TAP and JSON reports of hostile text. Without them, these are ignored.

#[allow(dead_code, reason = "shared with the other tests of the command line")]
#[path = "cli/support.rs"]
mod support;

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use libtest_mimic::{Arguments, Trial};

use support::{Desk, HOSTILE_ID};

fn main() {
    let tests: [(&str, &str, fn()); 2] = [
        ("tap_holds_one_failure_and_one_pass", "TAP::Parser", tap),
        ("json_holds_the_name_unchanged", "JSON::PP", json),
    ];
    let trials = tests.map(|(name, module, test)| {
        let is_absent = perl(module, "1").ok().is_err();
        let run = move || {
            test();
            Ok(())
        };
        Trial::test(name, run).with_ignored_flag(is_absent)
    });
    libtest_mimic::run(&Arguments::from_args(), trials.into()).exit();
}

fn perl(module: &str, code: &str) -> Command {
    let mut perl = Command::new("perl");
    perl.args(["-0777", &format!("-M{module}"), "-e", code]);
    perl
}

fn parse_report(format: &str, module: &str, code: &str) -> Assert {
    let report = Desk::hostile().stdout(&format!("run --cases cases --format {format}"), 1);
    perl(module, code).write_stdin(report).assert().success()
}

fn tap() {
    let summary = r#"
        $parser = TAP::Parser->new({tap => scalar <STDIN>});
        while ($line = $parser->next) { $strays++ if $line->is_unknown || $line->is_bailout }
        printf "failed=%s passed=%s todo=%s errors=%s strays=%d",
            map({ join ",", $parser->$_ } qw(failed passed todo parse_errors)), $strays;
    "#;
    parse_report("tap", "TAP::Parser", summary).stdout("failed=1 passed=2 todo= errors= strays=0");
}

fn json() {
    let first_id = "print decode_json(<STDIN>)->{cases}[0]{id}";
    parse_report("json", "JSON::PP", first_id).stdout(HOSTILE_ID);
}
