//! Builds `corpus/wrap` directly from its mkfile, and from the Mamfile that `mamfrom` emits for it.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use predicates::prelude::*;
use predicates::str::contains;
use tempfile::TempDir;

fn copy_of_wrap() -> TempDir {
    let copy = TempDir::new().unwrap();
    for file in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../corpus/wrap")).unwrap() {
        let file = file.unwrap();
        fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
    }
    copy
}

fn mamfrom(folder: &Path, arguments: &[&str]) -> Assert {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mamfrom"));
    command.current_dir(folder).env("CCFLAGS", "-std=c90 -pedantic -Wall -Wextra -Werror");
    command.args(arguments).assert().success()
}

fn assert_it_wraps(folder: &Path) {
    let words = "a line holds twenty columns".split(' ');
    Command::new(folder.join("wrap")).args(words).assert().stdout("a line holds twenty\ncolumns\n");
}

#[test]
fn mk_builds_it_and_then_only_what_an_edit_needs() {
    let copy = copy_of_wrap();
    mamfrom(copy.path(), &["mk", "NPROC=2"]).stderr("");
    assert_it_wraps(copy.path());
    mamfrom(copy.path(), &["mk"]).stdout("mk: 'wrap' is up to date\n");
    let later = SystemTime::now() + Duration::from_secs(5);
    File::open(copy.path().join("fill.c")).unwrap().set_modified(later).unwrap();
    mamfrom(copy.path(), &["mk"]).stdout(contains("-c fill.c").and(contains("main.c").not()));
}

#[test]
fn its_mamfile_builds_in_another_folder_without_the_mkfile() {
    let first = copy_of_wrap();
    let second = copy_of_wrap();
    mamfrom(first.path(), &["--emit", "Mamfile", "mk", "wrap", "clean"]);
    fs::rename(first.path().join("Mamfile"), second.path().join("Mamfile")).unwrap();
    fs::remove_file(second.path().join("mkfile")).unwrap();
    drop(first);
    mamfrom(second.path(), &["--as-mamake", "-j2"]);
    assert_it_wraps(second.path());
    mamfrom(second.path(), &["--as-mamake", "clean"]);
    assert!(!second.path().join("wrap").exists());
}
