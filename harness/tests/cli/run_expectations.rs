//! Tests the steps and the expectations of the case format under `mamtest run`. Every kind of
//! expectation must pass for a right result and fail for a wrong one.

use crate::support::Desk;

#[test]
fn each_expectation_passes_a_right_result_and_fails_a_wrong_one() {
    let header = r"printf '\n# Mamfile: 1-2: make %s\n'";
    let trials = [
        // Each entry has shell code, expectations that this code meets, and expectations that it does
        // not meet. A `;` separates the lines of the expectations.
        ("exit 3", "status 2 3", "status 0 4"),
        ("echo no >&2; exit 3", "status error", ""),
        ("exit 3", "status 3", "status error"),
        ("kill -TERM $$", "status SIGTERM", "status 143"),
        ("echo a; echo b", "stdout a;stdout b", "stdout b;stdout a"),
        ("echo a; echo b", "stdout b;stdout a;any-order", "stdout b;any-order"),
        ("echo a", "any-stdout", "quiet"),
        ("printf a", "stdout a{{noeol}}", "stdout a"),
        ("echo 'a '", "stdout a{{space}}", "stdout a"),
        ("echo abc; echo d", "stdout a{{any}}c;stdout {{any}}", "stdout a{{any}}d"),
        ("echo aba", "stdout {{any}}b{{any}}a", "stdout ab{{any}}ba"),
        ("echo a1a2", "stdout {{repeat 2}}a{{n}}{{end}}", "stdout {{repeat 2}}a1{{end}}"),
        ("pwd", "stdout {{root}}", "stdout {{root}}/"),
        (&format!("{header} a b >&2"), "actions a b;quiet", "actions b a"),
        (&format!("{header} a b >&2"), "actions b a;any-order", "actions"),
        ("echo 'bad thing' >&2", "diagnostic bad", "quiet"),
        ("echo 'bad thing' >&2", "diagnostic b{{any}}g", "diagnostic worse"),
        ("echo '+ traced' >&2", "stderr traced;quiet", "diagnostic"),
        ("echo a >&2", "no-stderr b", "no-stderr a"),
        ("echo a >&2", "stderr a", "stderr b"),
        ("echo a > f; echo b >> f", "file f a;file f b", "file f a"),
        ("echo a > 'f g'", "file 'f g' a", "file f a"),
        ("mkfifo f", "exists f", "file f {{noeol}}"),
        (": > f", "exists f;absent g", "exists g"),
        (": > f", "file f {{noeol}}", "absent f"),
        ("mkdir d; : > d/f; : > g", "new-files g d/f", "new-files g"),
        ("sleep 100 &", "quiet", "no-leftovers"),
        (": > $TMPDIR/f", "new-files", "no-leftovers"),
        ("echo b", "stdout a;or;stdout b", "stdout a;or;stdout c"),
        (
            "trap 'exit 7' HUP; : > up; sleep 100 & wait",
            "signal HUP when up;status 7",
            "signal TERM when up;status 7",
        ),
    ];
    let desk = Desk::new();
    for (number, (code, right, wrong)) in trials.iter().enumerate() {
        for (status, lines) in [("pass", right), ("fail", wrong)] {
            desk.write(
                format!("cases/{status}/{number}.case"),
                format!("shell {code}\n  {}\n", lines.replace(';', "\n  ")),
            );
        }
    }
    let statuses = desk.statuses("run --cases cases", 1);
    assert_eq!(statuses.len(), 2 * trials.len());
    for (id, status) in statuses {
        assert!(id.starts_with(&status), "{id}: {status}");
    }
}

#[test]
fn the_wording_of_other_implementations_is_checked_only_on_request() {
    let desk = Desk::with_case("run\n  status error\n  diagnostic unknown command\n");
    desk.script("other", "echo 'Befehl unbekannt' >&2; exit 2");
    desk.mamtest("run --cases cases --impl ./other").success();
    desk.mamtest("run --cases cases --impl ./other --wording").code(1);
}

#[test]
fn steps_change_files_mtimes_and_environment() {
    let desk = Desk::with_case(
        "\
shell [ plain -nt old ] && [ future -nt plain ] && [ -x bin/tool ] && [ -d empty ] && : > made
touch old
shell [ old -nt made ] && [ made -nt plain ] && [ future -nt old ]
write sub/note a line
copy sub/note copied
remove plain empty
env GREETING=level {{level}}
unset INSTALLROOT
cd sub
shell echo $GREETING ${INSTALLROOT-none} ${SECRET-none}; cat note; tool
  stdout level {{level}} none none
  stdout a line
  stdout tool
  file copied a line
  absent plain empty
  new-files made
-- plain --
-- old age=0.5 --
-- future age=future --
-- empty/ --
-- bin/tool mode=755 --
#!/bin/sh
echo tool
",
    );
    let output = desk.command("run --cases cases").env("SECRET", "leaked").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}
