//! Tests that Perl's parsers can read the TAP and JSON reports of `mamtest run` when a case's name and
//! output contain markup and control characters. A test is ignored if its Perl module is missing.

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use libtest_mimic::Trial;

use crate::support::{Desk, HOSTILE_ID};

pub fn trials() -> Vec<Trial> {
    vec![
        crate::trial("tap_holds_one_failure_and_one_pass", "perl -MTAP::Parser -e 1", tap),
        crate::trial("json_holds_the_name_unchanged", "perl -MJSON::PP -e 1", json),
    ]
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
