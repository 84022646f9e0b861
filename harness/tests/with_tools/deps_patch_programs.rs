//! Tests that git, the system's `patch` and BusyBox's `patch` can all apply the patch that
//! `mamtest deps` writes, for various folder layouts and file names.

use assert_cmd::Command;

use crate::support::Desk;

const MAMFILE: &str = "setv MAMAKE_STRICT 5\nmake out\n\texec - cat in > out\ndone\n";

/// Writes `mamfile` to the folder `top/{tree}/{leaf}`, where `top` is a git checkout, and has
/// `mamtest deps` write a patch for `top/{tree}`. Then checks that the shell code `apply` applies
/// that patch. The code finds the patch's path in `$diff`.
fn check(tree: &str, leaf: &str, mamfile: &str, apply: &str) {
    let desk = Desk::new();
    let folder = format!("top/{tree}/{leaf}");
    desk.write(format!("{folder}/Mamfile"), mamfile);
    desk.write(format!("{folder}/in"), "");
    let shell = |code: &str, folder: &str| {
        let mut shell = Command::new("sh");
        shell.args(["-c", code]).env("diff", desk.path("fix.diff")).current_dir(desk.path(folder));
        shell.assert().success();
    };
    shell("git init -q", "top");
    let mut deps = desk.command(&format!("deps 'top/{tree}' --patch fix.diff -- mamake -C"));
    assert_eq!(deps.arg(leaf).output().unwrap().status.code(), Some(1));
    shell(apply, &format!("top/{tree}"));
    let line_end = if mamfile.contains('\r') { "\r\n" } else { "\n" };
    let expected = mamfile.replace("\texec", &format!("\tmakp in{line_end}\texec"));
    // BusyBox adds a newline to a last line that has none, so the comparison ignores trailing white
    // space.
    let patched = desk.read(&format!("{folder}/Mamfile"));
    assert_eq!(patched.trim_end(), expected.trim_end(), "{tree}, {leaf}");
}

fn check_all(apply: &str) {
    let layouts = [
        (".", "."),
        ("src", "src"),
        ("src/lib", "src/lib/x"),
        ("b/src", "src"),
        ("a", "a"),
        ("sub", "my lib"),
        ("my lib", "my lib"),
        (".", "gr\u{fc}n \"x\""),
    ];
    for (tree, leaf) in layouts {
        check(tree, leaf, MAMFILE, apply);
    }
    check(".", ".", &MAMFILE.replace('\n', "\r\n"), apply);
    check(".", ".", MAMFILE.trim_end(), apply);
}

fn git_applies_the_patch() {
    check_all("git apply \"$diff\"");
    check(".", "a\tb", MAMFILE, "git apply \"$diff\"");
}

fn the_systems_patch_program_applies_the_patch() {
    check_all("patch -p1 < \"$diff\"");
}

fn busybox_applies_the_patch() {
    check_all("busybox patch -p1 < \"$diff\"");
}

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let git = requiring!(crate::GIT_ON_LINUX; git_applies_the_patch);
    let patch = requiring!(
        r#"[ "$(uname)" = Linux ] && git --version && command -v patch"#;
        the_systems_patch_program_applies_the_patch
    );
    let busybox = requiring!(
        r#"[ "$(uname)" = Linux ] && git --version && busybox patch --help"#;
        busybox_applies_the_patch
    );
    [git, patch, busybox].into_iter().flatten().collect()
}
