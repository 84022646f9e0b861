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
    for change in
        ["two passes, and is dropped from mute", "loud is mended", "four fails every time"]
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
    assert!(update(&desk, "four --repeat 20").contains("rare is mended"));
}

#[test]
fn a_built_in_profile_is_saved_first() {
    let desk = Desk::new();
    desk.mamtest("run --profile ksh-2026-03 --update-profile")
        .code(2)
        .stderr(contains("mamtest show"));
    desk.write("p.toml", desk.stdout("show ksh-2026-03", 0));
    let mend = "run --impl real/mamake --profile p.toml --update-profile whole-seconds";
    desk.mamtest(mend).stderr(contains("whole-seconds is mended"));
    assert!(!desk.read("p.toml").contains("fractions-of-a-second"));
}
