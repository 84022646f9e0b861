//! Trees in AT&T's style, such as ksh's, which compile a `mamake` of their own and build with that.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bstr::ByteSlice;

use crate::support::scope::Edition;

pub const SOURCE: &str = "src/cmd/INIT/mamake.c";
/// A tree that has this builds it first, and then hands all the rest to it instead of `mamake`.
pub const NMAKE: &str = "src/cmd/nmake";
pub const USUAL_COMMAND: [&str; 2] = ["bin/package", "make"];

/// Names the program that the stand-in starts.
pub const PROGRAM_VARIABLE: &str = "MAMTEST_MAMAKE";
const STAND_IN: &str = include_str!("stand_in.c");

/// The date from which upstream's own Mamfiles need each edition.
const EDITIONS: [(&str, Edition); 3] = [
    ("", Edition::July2024),
    ("2024-08-01", Edition::December2024),
    ("2026-02-18", Edition::March2026),
];

/// The date that the tree's `mamake` gives as its version, and the edition of that time.
pub fn date_and_edition(tree: &Path) -> Option<(String, Edition)> {
    let source = fs::read(tree.join(SOURCE)).ok()?;
    let is_date = |word: &&[u8]| {
        let shape = word.iter().map(|&byte| if byte.is_ascii_digit() { b'0' } else { byte });
        shape.eq(*b"0000-00-00")
    };
    let date = source
        .lines()
        .filter(|line| line.contains_str("RELEASE_DATE") || line.contains_str("$Id: mamake"))
        .find_map(|line| line.windows(10).find(is_date))?
        .to_str_lossy();
    let (_, edition) = EDITIONS.into_iter().rfind(|(since, _)| **since <= *date)?;
    Some((date.into_owned(), edition))
}

/// Whether the tree puts `$MAMAKE_DEBUG_PREFIX` before each `mamake`, as ksh does from v1.0.10 on.
pub fn heeds_prefix(tree: &Path) -> bool {
    let heeds = |file: &str| {
        fs::read(tree.join(file)).is_ok_and(|code| code.contains_str("MAMAKE_DEBUG_PREFIX"))
    };
    heeds(USUAL_COMMAND[0]) && heeds(SOURCE)
}

/// Whatever `mamake` the copy compiles from now on is the implementation.
pub fn place_stand_in(copy: &Path) -> Result<()> {
    let source = copy.join(SOURCE);
    if fs::read(&source).is_ok_and(|code| code != STAND_IN.as_bytes()) {
        // As a new file, it outdates a program that the tree has compiled before.
        fs::remove_file(&source)
            .and_then(|()| fs::write(&source, STAND_IN))
            .with_context(|| format!("cannot replace {SOURCE} in the copy"))?;
    }
    Ok(())
}

/// Shell code for the start of a script that stands for `mamake`. It writes the status of each
/// outermost run to `file`, since AT&T's `bin/package` exits with 0 whatever has happened.
pub fn note_status(file: &Path) -> String {
    format!(
        "test \"$MAMTEST_BELOW\" || {{ MAMTEST_BELOW=1 \"$0\" \"$@\"; set -- $?; printf $1 > {}; exit $1; }}\n",
        file.display()
    )
}
