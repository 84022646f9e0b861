//! A known failure excuses itself, and nothing else.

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

const GATE: &str = "run --cases cases --impl ./impl --profile p.toml";

/// `./impl` runs the code in the file `fault` first.
fn desk_with(case: &str, profile: &str) -> Desk {
    let desk = Desk::with_case(case);
    desk.script("impl", ". \"$desk/fault\"\nexec $real \"$@\"");
    desk.write("p.toml", format!("format = 2\n{profile}"));
    desk
}

#[test]
fn each_pinned_fault_is_told_from_every_other() {
    let kinds = ["exit 3", "exit 4", "kill -s KILL $$", "echo odd", "echo other", ": >litter"];
    let places = [
        "[ $1 = first ]",
        "[ $1 = second ]",
        "true",
        "grep -q 'STRICT 5' Mamfile && [ $1 = first ]",
    ];
    let mut faults: Vec<String> = kinds.map(|kind| format!("[ $1 = first ] && {kind}")).into();
    faults.extend(places[1..].iter().map(|place| format!("{place} && exit 3")));
    faults.push("[ $1 = first ] && exit 3; kill -s KILL $$".to_owned());
    for pinned in &faults {
        let desk = desk_with(TWO_STEPS, "");
        desk.write("fault", pinned);
        desk.mamtest(&format!("{GATE} --update-profile")).code(1);
        for actual in &faults {
            desk.write("fault", actual);
            let status = desk.command(GATE).output().unwrap().status;
            assert_eq!(status.success(), pinned == actual, "{pinned} excuses {actual}");
        }
        desk.write("fault", "");
        assert_eq!(desk.statuses(GATE, 1)["one"], "xpass");
    }
}

#[test]
fn a_pin_holds_in_another_folder_and_for_another_process() {
    let desk = desk_with(GREETING, "");
    desk.write("fault", "echo \"$PWD/scratch.$$\"");
    desk.mamtest(&format!("{GATE} --update-profile")).code(1);
    desk.write("a/longer/folder/file", "");
    let mut elsewhere = desk.command(GATE);
    assert!(
        elsewhere.env("TMPDIR", desk.path("a/longer/folder")).output().unwrap().status.success()
    );
    desk.write("fault", "echo \"$PWD/other.$$\"");
    desk.mamtest(GATE).code(1).stdout(contains("unlike its known failure"));
}

const KNOWN: &str = "[[deviation]]\nname = 'odd'\nreason = 'It is odd.'\ncases = ['one']\n";

#[test]
fn a_reason_without_a_pin_and_a_pin_without_a_reason_excuse_nothing() {
    let pin = "[pins]\none = [{ levels = '0-5', step = 1, status = '3', stdout = '' }]\n";
    for (profile, exit) in [(KNOWN, 1), (pin, 1), (&format!("{KNOWN}{pin}"), 0)] {
        let desk = desk_with(GREETING, profile);
        desk.write("fault", "exit 3");
        desk.mamtest(GATE).code(exit);
        let changes = if exit == 0 { "Nothing in" } else { "  one " };
        desk.mamtest(&format!("{GATE} --update-profile")).stderr(contains(changes));
        desk.mamtest(GATE).code(0);
    }
}

#[test]
fn a_pin_may_allow_a_pass_but_no_third_thing() {
    let pin = "one = [{ levels = '0-5', step = 1, status = ['3', 'as expected'], stdout = '' }]";
    let desk = desk_with(GREETING, &format!("{KNOWN}[pins]\n{pin}"));
    for (fault, exit, status) in [("exit 3", 0, "xfail"), ("", 0, "pass"), ("exit 0", 1, "fail")] {
        desk.write("fault", fault);
        assert_eq!(desk.statuses(GATE, exit)["one"], status);
    }
    desk.write(
        "fault",
        "echo >>\"$desk/runs\"; [ $(($(wc -l <\"$desk/runs\") % 9)) = 0 ] && exit 3",
    );
    desk.mamtest(&format!("{GATE} --update-profile")).code(0).stderr(contains("Nothing in"));
    desk.write("fault", "");
    desk.mamtest(&format!("{GATE} --update-profile")).stderr(contains("odd is fixed"));
}

/// Does `fault` in two runs of three.
fn mostly(fault: &str) -> String {
    format!("echo >>\"$desk/runs\"; [ $(($(wc -l <\"$desk/runs\") % 3)) = 0 ] || {fault}")
}

#[test]
fn an_intermittent_excuse_must_pass_sometimes_and_excuses_no_crash() {
    let desk = desk_with(GREETING, &format!("{KNOWN}intermittent = true"));
    desk.write("fault", mostly("exit 3"));
    assert_eq!(desk.statuses(GATE, 0)["one"], "xfail");
    desk.write("fault", "exit 3");
    desk.mamtest(GATE).code(1).stdout(contains("no try has gone without it"));
    desk.write("fault", mostly("kill -s KILL $$"));
    desk.mamtest(GATE).code(1);
}

#[test]
fn repeating_counts_the_failures() {
    let desk = desk_with(GREETING, "");
    desk.write("fault", mostly("exit 3"));
    desk.mamtest(&format!("{GATE} --level 0 --repeat 9")).code(1).stdout(contains("6 of 9 runs"));
}

#[test]
fn a_built_in_profile_excuses_few_cases_of_a_program_that_only_dies() {
    let desk = Desk::new();
    let profile = desk.stdout("show ksh-2026-03", 0);
    let pinned = profile.lines().filter_map(|line| line.strip_prefix('"')?.split('"').next());
    let run =
        format!("run --impl ./impl --profile ksh-2026-03 {}", Vec::from_iter(pinned).join(" "));
    for code in ["ulimit -c 0; kill -s SEGV $$", "exit 3"] {
        desk.script("impl", code);
        let statuses = desk.statuses(&run, 1);
        let excused: Vec<_> = statuses.iter().filter(|(_, status)| *status == "xfail").collect();
        assert!(excused.len() <= 8, "{code}: {excused:?}");
    }
}

#[test]
fn known_failures_are_summed_with_lost_work_first_and_are_filters() {
    let desk = desk_with(GREETING, "");
    desk.write("cases/two.case", GREETING);
    let deviation = |name, cases| {
        format!("[[deviation]]\nname = '{name}'\nreason = 'Mine.'\ncases = {cases}\n")
    };
    let deviations =
        [("aaa", "['one', 'two']"), ("litter", "['one']"), ("killed-action", "['one']")];
    desk.write("p.toml", deviations.map(|(name, cases)| deviation(name, cases)).concat());
    desk.write("fault", "exit 3");
    let report = desk.json(GATE, 0);
    let sums = report["deviations"].as_array().unwrap().iter();
    let sums: Vec<_> = sums.map(|sum| format!("{} {}", sum["name"], sum["cases"])).collect();
    assert_eq!(sums, ["\"killed-action\" 1", "\"litter\" 1", "\"aaa\" 2"]);
    assert_eq!(Vec::from_iter(desk.statuses(&format!("{GATE} litter"), 0).keys()), ["one"]);
    assert_eq!(
        Vec::from_iter(desk.statuses(&format!("{GATE} --exclude litter"), 0).keys()),
        ["two"]
    );
    desk.mamtest("show aaa --cases cases --profile p.toml")
        .stdout(contains("Mine."))
        .stdout(contains("two"));
    let shown = desk.stdout("show partial-probe", 0);
    assert!(shown.contains("mamprobe") && shown.contains("probe/killed-script-is-a-failure"));
}
