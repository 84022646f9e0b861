//! `run --update-profile` changes what the run has shown, and loses nothing else.

use predicates::str::contains;

use crate::support::{Desk, GREETING};

const GATE: &str = "run --cases cases --impl ./impl --profile p.toml";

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

/// `./impl` fails each case that the file `broken` names.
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

fn update(desk: &Desk, options: &str) -> String {
    let output = desk.command(&format!("{GATE} --update-profile {options}")).output().unwrap();
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn format_1_gets_its_pins_and_keeps_every_byte_else() {
    for (mark, line_end) in [("", "\n"), ("\u{FEFF}", "\r\n")] {
        let before = format!("{mark}{}", FORMAT_1.replace('\n', line_end));
        let desk = desk_with(&before);
        assert!(update(&desk, "").contains("now of format 2"));
        let after = desk.read("p.toml");
        assert!(after.starts_with(&before.replace("format = 1", "format = 2")), "{after}");
        desk.mamtest(GATE).code(0);
        assert!(update(&desk, "").contains("Nothing in p.toml has changed"));
        assert_eq!(desk.read("p.toml"), after);
    }
}

#[test]
fn a_narrow_run_leaves_the_rest_excused() {
    for is_pinned in [false, true] {
        for narrow in ["one", "--level 0", "--exclude two", "--shard 1/2"] {
            let desk = desk_with(FORMAT_1);
            if is_pinned {
                update(&desk, "");
            }
            update(&desk, narrow);
            desk.mamtest(GATE).code(0);
        }
    }
}

#[test]
fn what_is_mended_goes_and_what_is_new_comes() {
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
    desk.mamtest(GATE).code(0);
}

#[test]
fn an_intermittent_deviation_goes_only_after_many_clean_rounds() {
    let rare = "format = 2\n[[deviation]]\nname = 'rare'\nreason = 'Luck.'\nintermittent = true\ncases = ['four']\n";
    let desk = desk_with(rare);
    assert!(update(&desk, "four").contains("Nothing in"));
    assert!(update(&desk, "four --repeat 20").contains("rare is fixed"));
}

#[test]
fn a_built_in_profile_is_saved_first() {
    let desk = Desk::new();
    desk.mamtest("run --profile ksh-2026-03 --update-profile")
        .code(2)
        .stderr(contains("mamtest show"));
    desk.write("p.toml", desk.stdout("show ksh-2026-03", 0));
    let mend = "run --impl real/mamake --profile p.toml --update-profile whole-seconds";
    desk.mamtest(mend).stderr(contains("whole-seconds is fixed"));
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
fn a_failure_without_a_reason_earns_a_warning_in_every_run() {
    let desk = desk_with(FORMAT_1);
    break_cases(&desk, "one two three four");
    update(&desk, "");
    desk.mamtest(&format!("{GATE} -q one"))
        .code(0)
        .stderr(contains("not explained yet: actions.exec"));
    desk.mamtest("bundle suite --cases cases --profile p.toml").success();
    let bundle = crate::bundle_support::run_bundle(&desk, "./impl").output().unwrap();
    assert!(String::from_utf8_lossy(&bundle.stderr).contains("not explained yet"));
}

/// The case `four` may pass or fail.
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
fn a_deviation_that_does_not_show_is_named() {
    let desk = desk_with(MAY_PASS);
    desk.mamtest(&format!("{GATE} -q four"))
        .code(0)
        .stdout(contains("not seen in this run: luck."));
    break_cases(&desk, "four");
    assert_eq!(desk.json(&format!("{GATE} four"), 0)["unseen_deviations"], serde_json::json!([]));
}

#[test]
fn a_deviation_of_other_systems_is_not_dropped() {
    // The second is known by its name, as in a copy that was saved from an earlier release.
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
fn an_entry_that_stays_is_named_beside_its_dropped_twin() {
    let twin = "[[deviation]]\nname = 'luck'\nreason = 'It depends.'\nintermittent = true\ncases = ['one']\n";
    let changes = update(&desk_with(&format!("{MAY_PASS}{twin}")), "four");
    assert!(changes.contains("the intermittent entry of luck stays"), "{changes}");
}
