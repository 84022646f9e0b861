//! Tests pins under `mamtest run`. A *pin* is the entry in a profile that records exactly how a case is
//! known to fail. The pinned failure must be accepted as an expected failure, and any other failure of
//! that case must not.

use predicates::str::contains;

use crate::support::{Desk, GREETING};

const TWO_STEPS: &str = "\
levels: 0 5
run first
  stdout first
  absent litter
run second
  stdout second
  absent litter
-- Mamfile --
{{strict}}
make first virtual
  exec - echo first
done first
make second virtual
  exec - echo second
done second
";

/// The arguments that run the cases on `./impl` with the profile `p.toml`.
const RUN_WITH_PROFILE: &str = "run --cases cases --impl ./impl --profile p.toml";

/// Returns a `Desk` (a temporary folder) with the implementation `./impl`, which runs the shell code in
/// the file `fault` and then the reference interpreter. A test injects a bug by writing that file.
fn desk_with(case: &str, profile: &str) -> Desk {
    let desk = Desk::with_case(case);
    desk.script("impl", ". \"$desk/fault\"\nexec $real \"$@\"");
    desk.write("p.toml", format!("format = 2\n{profile}"));
    desk
}

#[test]
fn a_pin_accepts_its_own_bug_and_no_other() {
    let kinds = ["exit 3", "exit 4", "kill -s KILL $$", "echo odd", "echo other", ": >litter"];
    let places = [
        "[ $1 = first ]",
        "[ $1 = second ]",
        "true",
        "grep -q 'STRICT 5' Mamfile && [ $1 = first ]",
    ];
    let mut bugs: Vec<String> = kinds.map(|kind| format!("[ $1 = first ] && {kind}")).into();
    bugs.extend(places[1..].iter().map(|place| format!("{place} && exit 3")));
    bugs.push("[ $1 = first ] && exit 3; kill -s KILL $$".to_owned());
    for pinned in &bugs {
        let desk = desk_with(TWO_STEPS, "");
        desk.write("fault", pinned);
        desk.mamtest(&format!("{RUN_WITH_PROFILE} --update-profile")).code(1);
        for actual in &bugs {
            desk.write("fault", actual);
            let status = desk.command(RUN_WITH_PROFILE).output().unwrap().status;
            assert_eq!(status.success(), pinned == actual, "the pin of {pinned} against {actual}");
        }
        desk.write("fault", "");
        assert_eq!(desk.statuses(RUN_WITH_PROFILE, 1)["one"], "xpass");
    }
}

#[test]
fn a_pin_matches_in_another_folder_and_with_another_process_id() {
    let desk = desk_with(GREETING, "");
    desk.write("fault", "echo \"$PWD/scratch.$$\"");
    desk.mamtest(&format!("{RUN_WITH_PROFILE} --update-profile")).code(1);
    desk.write("a/longer/folder/file", "");
    let mut elsewhere = desk.command(RUN_WITH_PROFILE);
    assert!(
        elsewhere.env("TMPDIR", desk.path("a/longer/folder")).output().unwrap().status.success()
    );
    desk.write("fault", "echo \"$PWD/other.$$\"");
    desk.mamtest(RUN_WITH_PROFILE).code(1).stdout(contains("unlike its known failure"));
}

/// A profile's entry for one deviation (a known bug), which lists the case `one` as failing.
const KNOWN: &str = "[[deviation]]\nname = 'odd'\nreason = 'It is odd.'\ncases = ['one']\n";

#[test]
fn an_expected_failure_needs_both_a_reason_and_a_pin() {
    let pin = "[pins]\none = [{ levels = '0-5', step = 1, status = '3', stdout = '' }]\n";
    for (profile, exit) in [(KNOWN, 1), (pin, 1), (&format!("{KNOWN}{pin}"), 0)] {
        let desk = desk_with(GREETING, profile);
        desk.write("fault", "exit 3");
        desk.mamtest(RUN_WITH_PROFILE).code(exit);
        let changes = if exit == 0 { "Nothing in" } else { "  one " };
        desk.mamtest(&format!("{RUN_WITH_PROFILE} --update-profile")).stderr(contains(changes));
        desk.mamtest(RUN_WITH_PROFILE).code(0);
    }
}

#[test]
fn a_pin_may_also_allow_a_pass_but_no_other_result() {
    let pin = "one = [{ levels = '0-5', step = 1, status = ['3', 'as expected'], stdout = '' }]";
    let desk = desk_with(GREETING, &format!("{KNOWN}[pins]\n{pin}"));
    for (bug, exit, status) in [("exit 3", 0, "xfail"), ("", 0, "pass"), ("exit 0", 1, "fail")] {
        desk.write("fault", bug);
        assert_eq!(desk.statuses(RUN_WITH_PROFILE, exit)["one"], status);
    }
    desk.write(
        "fault",
        "echo >>\"$desk/runs\"; [ $(($(wc -l <\"$desk/runs\") % 9)) = 0 ] && exit 3",
    );
    desk.mamtest(&format!("{RUN_WITH_PROFILE} --update-profile"))
        .code(0)
        .stderr(contains("Nothing in"));
    desk.write("fault", "");
    desk.mamtest(&format!("{RUN_WITH_PROFILE} --update-profile")).stderr(contains("odd is fixed"));
}

/// Returns shell code that runs the code `bug` in two of every three runs.
fn in_two_of_three_runs(bug: &str) -> String {
    format!("echo >>\"$desk/runs\"; [ $(($(wc -l <\"$desk/runs\") % 3)) = 0 ] || {bug}")
}

#[test]
fn an_intermittent_deviation_must_pass_sometimes_and_accepts_no_crash() {
    let desk = desk_with(GREETING, &format!("{KNOWN}intermittent = true"));
    desk.write("fault", in_two_of_three_runs("exit 3"));
    assert_eq!(desk.statuses(RUN_WITH_PROFILE, 0)["one"], "xfail");
    desk.write("fault", "exit 3");
    desk.mamtest(RUN_WITH_PROFILE).code(1).stdout(contains("no try has gone without it"));
    desk.write("fault", in_two_of_three_runs("kill -s KILL $$"));
    desk.mamtest(RUN_WITH_PROFILE).code(1);
}

#[test]
fn repeating_counts_the_failures() {
    let desk = desk_with(GREETING, "");
    desk.write("fault", in_two_of_three_runs("exit 3"));
    desk.mamtest(&format!("{RUN_WITH_PROFILE} --level 0 --repeat 9"))
        .code(1)
        .stdout(contains("6 of 9 runs"));
}

#[test]
fn a_built_in_profile_accepts_few_failures_of_a_program_that_always_fails() {
    let desk = Desk::new();
    let profile = desk.stdout("show ksh-2026-03", 0);
    let pinned = profile.lines().filter_map(|line| line.strip_prefix('"')?.split('"').next());
    let run =
        format!("run --impl ./impl --profile ksh-2026-03 {}", Vec::from_iter(pinned).join(" "));
    for code in ["ulimit -c 0; kill -s SEGV $$", "exit 3"] {
        desk.script("impl", code);
        let statuses = desk.statuses(&run, 1);
        let expected_failures: Vec<_> =
            statuses.iter().filter(|(_, status)| *status == "xfail").collect();
        assert!(expected_failures.len() <= 8, "{code}: {expected_failures:?}");
    }
}

#[test]
fn deviations_are_counted_with_the_most_serious_first_and_work_as_filters() {
    let desk = desk_with(GREETING, "");
    desk.write("cases/two.case", GREETING);
    let deviation = |name, cases| {
        format!("[[deviation]]\nname = '{name}'\nreason = 'Mine.'\ncases = {cases}\n")
    };
    let deviations =
        [("aaa", "['one', 'two']"), ("litter", "['one']"), ("killed-action", "['one']")];
    desk.write("p.toml", deviations.map(|(name, cases)| deviation(name, cases)).concat());
    desk.write("fault", "exit 3");
    let report = desk.json(RUN_WITH_PROFILE, 0);
    let sums = report["deviations"].as_array().unwrap().iter();
    let sums: Vec<_> = sums.map(|sum| format!("{} {}", sum["name"], sum["cases"])).collect();
    assert_eq!(sums, ["\"killed-action\" 1", "\"litter\" 1", "\"aaa\" 2"]);
    assert_eq!(
        Vec::from_iter(desk.statuses(&format!("{RUN_WITH_PROFILE} litter"), 0).keys()),
        ["one"]
    );
    assert_eq!(
        Vec::from_iter(desk.statuses(&format!("{RUN_WITH_PROFILE} --exclude litter"), 0).keys()),
        ["two"]
    );
    desk.mamtest("show aaa --cases cases --profile p.toml")
        .stdout(contains("Mine."))
        .stdout(contains("two"));
    let shown = desk.stdout("show partial-probe", 0);
    assert!(shown.contains("mamprobe") && shown.contains("probe/killed-script-is-a-failure"));
}
