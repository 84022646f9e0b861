//! Tests `mamtest run --update-profile`, which updates the file of an implementation's known failures.
//! It must change only the entries for which the run gives evidence. It must keep the rest of the file,
//! including its comments and line endings.

use predicates::str::contains;

use crate::support::{Desk, GREETING};

/// The arguments that run the cases on `./impl` with the profile `p.toml`.
const RUN_WITH_PROFILE: &str = "run --cases cases --impl ./impl --profile p.toml";

const FORMAT_1: &str = "\
# Ours.
format = 1
name = 'mine' # The name.

# The first fault.
[[deviation]]
name = 'mute'
reason = 'It is shy.'
cases = [
    # The hard one.
    'one',
    'two', # The easy one.
]

[[deviation]]
name = 'loud'
reason = 'It shouts.'
cases = ['thr*']
";

/// Returns a `Desk` (a temporary folder) with four cases and the implementation `./impl`, which fails
/// each case that the file `broken` names. At first those are `one`, `two` and `three`.
fn desk_with(profile: &str) -> Desk {
    let desk = Desk::new();
    for name in ["one", "two", "three", "four"] {
        desk.write(format!("cases/{name}.case"), format!("{GREETING}note {name}\n"));
    }
    desk.script("impl", "grep -q -f \"$desk/broken\" Mamfile && exit 3\nexec $real");
    desk.write("p.toml", profile);
    break_cases(&desk, "one two three");
    desk
}

fn break_cases(desk: &Desk, names: &str) {
    desk.write("broken", String::from_iter(names.split(' ').map(|name| format!("note {name}\n"))));
}

/// Updates the profile, and returns the standard error of `mamtest`, which lists the changes.
fn update(desk: &Desk, options: &str) -> String {
    let output =
        desk.command(&format!("{RUN_WITH_PROFILE} --update-profile {options}")).output().unwrap();
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_profile_of_format_1_gets_pins_and_keeps_its_other_bytes() {
    for (mark, line_end) in [("", "\n"), ("\u{FEFF}", "\r\n")] {
        let before = format!("{mark}{}", FORMAT_1.replace('\n', line_end));
        let desk = desk_with(&before);
        assert!(update(&desk, "").contains("now of format 2"));
        let after = desk.read("p.toml");
        assert!(after.starts_with(&before.replace("format = 1", "format = 2")), "{after}");
        desk.mamtest(RUN_WITH_PROFILE).code(0);
        assert!(update(&desk, "").contains("Nothing in p.toml has changed"));
        assert_eq!(desk.read("p.toml"), after);
    }
}

#[test]
fn an_update_from_a_partial_run_keeps_the_other_expected_failures() {
    for is_pinned in [false, true] {
        for narrow in ["one", "--level 0", "--exclude two", "--shard 1/2"] {
            let desk = desk_with(FORMAT_1);
            if is_pinned {
                update(&desk, "");
            }
            update(&desk, narrow);
            desk.mamtest(RUN_WITH_PROFILE).code(0);
        }
    }
}

#[test]
fn fixed_failures_are_removed_and_new_ones_are_added() {
    let desk = desk_with(FORMAT_1);
    update(&desk, "");
    break_cases(&desk, "one four");
    let changes = update(&desk, "");
    for change in ["two passes, and is dropped from mute", "loud is fixed", "four fails every time"]
    {
        assert!(changes.contains(change), "{changes}");
    }
    let after = desk.read("p.toml");
    assert!(after.contains("# The hard one.") && after.contains("It is shy."), "{after}");
    assert!(!after.contains("two") && !after.contains("thr") && !after.contains("loud"), "{after}");
    desk.mamtest(RUN_WITH_PROFILE).code(0);
}

#[test]
fn an_intermittent_deviation_is_removed_only_after_many_passing_runs() {
    let rare = "format = 2\n[[deviation]]\nname = 'rare'\nreason = 'Luck.'\nintermittent = true\ncases = ['four']\n";
    let desk = desk_with(rare);
    assert!(update(&desk, "four").contains("Nothing in"));
    assert!(update(&desk, "four --repeat 20").contains("rare is fixed"));
}

#[test]
fn a_built_in_profile_must_be_saved_to_a_file_before_an_update() {
    let desk = Desk::new();
    desk.mamtest("run --profile ksh-2026-03 --update-profile")
        .code(2)
        .stderr(contains("mamtest show"));
    desk.write("p.toml", desk.stdout("show ksh-2026-03", 0));
    let update_arguments = "run --impl real/mamake --profile p.toml --update-profile whole-seconds";
    desk.mamtest(update_arguments).stderr(contains("whole-seconds is fixed"));
    assert!(!desk.read("p.toml").contains("fractions-of-a-second"));
}

#[test]
fn a_forgotten_impl_changes_nothing() {
    let desk = desk_with(FORMAT_1);
    let forgotten = "run --cases cases --profile p.toml --update-profile";
    desk.mamtest(forgotten).code(2).stderr(contains("needs --impl"));
    assert_eq!(desk.read("p.toml"), FORMAT_1);
}

#[test]
fn an_edit_that_is_saved_during_the_run_stays() {
    for option in ["--profile p.toml --update-profile", "--write-profile new.toml"] {
        let desk = desk_with(FORMAT_1);
        let file = option.split(' ').nth(1).unwrap();
        desk.script("impl", &format!("echo '# My words.' > $desk/{file}; exit 3"));
        desk.mamtest(&format!("run --cases cases --impl ./impl {option}"))
            .code(2)
            .stdout(contains("failed"));
        assert_eq!(desk.read(file), "# My words.\n");
    }
}

#[test]
fn a_failure_without_a_reason_causes_a_warning_in_every_run() {
    let desk = desk_with(FORMAT_1);
    break_cases(&desk, "one two three four");
    update(&desk, "");
    desk.mamtest(&format!("{RUN_WITH_PROFILE} -q one"))
        .code(0)
        .stderr(contains("not explained yet: actions.exec"));
    desk.mamtest("bundle suite --cases cases --profile p.toml").success();
    let bundle = crate::bundle_support::run_bundle(&desk, "./impl").output().unwrap();
    assert!(String::from_utf8_lossy(&bundle.stderr).contains("not explained yet"));
}

/// A profile that allows the case `four` either to pass or to exit with status 3. The table `[pins]`
/// records those two results.
const MAY_PASS: &str = "\
format = 2
[pins]
four = [{ levels = '0-5', step = 1, status = ['3', 'as expected'], stdout = '' }]
[[deviation]]
name = 'luck'
reason = 'It depends.'
cases = ['four']
";

#[test]
fn a_deviation_that_does_not_occur_is_reported() {
    let desk = desk_with(MAY_PASS);
    desk.mamtest(&format!("{RUN_WITH_PROFILE} -q four"))
        .code(0)
        .stdout(contains("not seen in this run: luck."));
    break_cases(&desk, "four");
    assert_eq!(
        desk.json(&format!("{RUN_WITH_PROFILE} four"), 0)["unseen_deviations"],
        serde_json::json!([])
    );
}

#[test]
fn a_system_dependent_deviation_is_not_dropped() {
    // The first profile marks its deviation with `system-dependent = true`. The second lacks that
    // key, as a profile from an earlier release does. But its deviation is named `compiler-by-shell`,
    // which a built-in profile marks as system-dependent, so `mamtest` must keep that one too.
    for profile in [
        format!("{MAY_PASS}system-dependent = true\n"),
        MAY_PASS.replace("luck", "compiler-by-shell"),
    ] {
        let desk = desk_with(&profile);
        assert!(update(&desk, "four --repeat 20").contains("Nothing in"));
    }
    assert!(update(&desk_with(MAY_PASS), "four").contains("luck is fixed"));
}

#[test]
fn a_kept_entry_is_reported_if_another_of_the_same_name_is_dropped() {
    let twin = "[[deviation]]\nname = 'luck'\nreason = 'It depends.'\nintermittent = true\ncases = ['one']\n";
    let changes = update(&desk_with(&format!("{MAY_PASS}{twin}")), "four");
    assert!(changes.contains("the intermittent entry of luck stays"), "{changes}");
}
