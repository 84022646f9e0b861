//! Tests the options and commands that write result files, such as `--html`, `--trace`, `--patch` and
//! `bundle`. A file must be written completely or not at all. An existing file of another kind, such
//! as a Mamfile that is named by mistake, must never be overwritten.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

use assert_cmd::Command;
use predicates::str::contains;

use crate::support::{Desk, GREETING};

const MAMFILE: &str = "setv MAMAKE_STRICT 5\nmake out\nexec - cat in > out\ndone\n";
/// Shell commands that write a result file. Each ends with the option that takes the file's name. A
/// test appends the name.
const WRITERS: &[&str] = &[
    "$mamtest bench tree --runs 1 --jobs 1 --html",
    "real/mamake -C tree -n --trace",
    #[cfg(target_os = "linux")]
    "$mamtest deps tree --patch",
];

fn desk() -> Desk {
    let desk = Desk::with_case(GREETING);
    desk.write("tree/Mamfile", MAMFILE);
    desk.write("tree/in", "text\n");
    desk
}

fn shell(desk: &Desk, code: &str) -> assert_cmd::assert::Assert {
    let mut shell = Command::new("sh");
    shell.args(["-c", code]).current_dir(desk.path(""));
    shell.env("mamtest", env!("CARGO_BIN_EXE_mamtest")).env("TMPDIR", desk.path("tmp")).assert()
}

#[test]
fn a_file_of_another_kind_is_refused() {
    let desk = desk();
    for writer in WRITERS {
        let outcome = shell(&desk, &format!("{writer} \"$PWD/tree/Mamfile\"")).failure();
        outcome.stderr(contains("tree/Mamfile is not a"));
        assert_eq!(desk.read("tree/Mamfile"), MAMFILE);
    }
}

#[test]
fn a_file_is_replaced_behind_its_link_and_keeps_its_mode_and_owner() {
    for writer in WRITERS {
        let desk = desk();
        let write = format!("{writer} \"$PWD/link\"; [ $? -le 1 ]");
        symlink("file", desk.path("link")).unwrap();
        shell(&desk, &write).success();
        desk.write("file", desk.read("file") + "old");
        fs::set_permissions(desk.path("file"), Permissions::from_mode(0o640)).unwrap();
        // Only root can change a file's owner. For any other user this call fails, and the test
        // continues with the current owner.
        let _ = chown(desk.path("file"), Some(12), Some(34));
        let status = || fs::metadata(desk.path("file")).unwrap();
        let before = status();
        shell(&desk, &write).success();
        let after = status();
        assert!(after.len() > 0 && !desk.read("file").ends_with("old"), "{writer}");
        assert!(desk.path("link").is_symlink());
        assert_eq!(
            (after.mode(), after.uid(), after.gid()),
            (before.mode(), before.uid(), before.gid())
        );
    }
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "deps needs Linux")]
fn standard_output_can_be_named_as_a_file() {
    let desk = desk();
    shell(&desk, "$mamtest deps tree --patch /dev/stdout > both").code(1);
    assert!(desk.read("both").starts_with("--- a/Mamfile") && desk.read("both").contains("STALE"));
    shell(&desk, "$mamtest deps tree --write-accept /dev/stdout").stdout(contains("format 2"));
}

#[test]
fn a_failed_write_of_a_page_keeps_the_old_page() {
    let desk = desk();
    let old = "<title>MAM build times</title>";
    desk.write("page", old);
    let outcome = shell(&desk, &format!("trap '' XFSZ; ulimit -f 2; {} page", WRITERS[0]));
    outcome.code(2).stderr(contains("cannot write page"));
    assert_eq!(desk.read("page"), old);
}

#[test]
fn a_truncated_bundle_never_passes() {
    for blocks in [0, 1, 4, 12] {
        let desk = desk();
        let bundle = "$mamtest bundle bundle --cases cases";
        for has_older_bundle in [false, true] {
            if has_older_bundle {
                shell(&desk, bundle).success();
            }
            shell(&desk, &format!("trap '' XFSZ; ulimit -f {blocks}; {bundle}")).code(2);
            let is_untouched = has_older_bundle && blocks == 0;
            let run = shell(&desk, "sh bundle/run real/mamake");
            assert_eq!(run.get_output().status.success(), is_untouched, "{blocks} blocks");
        }
    }
}
