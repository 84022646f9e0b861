//! Trees in AT&T's style, such as ksh's, which compile a `mamake` of their own and build with that.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Context, Result};
use bstr::ByteSlice;

use super::copy::Listing;
use crate::support::scope::Edition;

pub const SOURCE: &str = "src/cmd/INIT/mamake.c";
/// A tree that has this builds it first, and then hands all the rest to it instead of `mamake`.
pub const NMAKE: &str = "src/cmd/nmake";
pub const USUAL_COMMAND: [&str; 2] = ["bin/package", "make"];

/// Names the program that the stand-in starts.
pub const PROGRAM_VARIABLE: &str = "MAMTEST_MAMAKE";
/// In the copy, this leads there too, for a command that clears the environment.
const LINK: &str = ".mamtest-mamake";
const STAND_IN: &str = include_str!("stand_in.c");

/// The date from which upstream's own Mamfiles need each edition.
const EDITIONS: [(&str, Edition); 3] = [
    ("", Edition::July2024),
    ("2024-08-01", Edition::December2024),
    ("2026-02-18", Edition::March2026),
];

/// The clauses in which upstream's `mamake` differed from the edition of its date, with the first
/// date that had each and the first that no longer needs to name it.
const CLAUSES_BETWEEN_EDITIONS: [(&str, &str, &str); 8] = [
    ("ages.no-target", "2024-08-01", "2024-08-07"),
    ("ages.named-unknown-warns", "2024-08-01", "2024-08-07"),
    ("probe.through-path", "2024-08-01", "2024-08-09"),
    ("probe.name-letters", "2024-08-01", "2024-08-09"),
    ("input.split-first", "2024-08-01", "2024-08-24"),
    ("rules.makp-open-passes", "2024-08-01", "2024-11-01"),
    (NEWER_LIST_CLAUSE, "2025-04-02", "2026-02-18"),
    ("ages.not-updated", "2025-05-28", "2026-02-18"),
];

/// By this clause `%{?}` also lists what an earlier run has made.
pub const NEWER_LIST_CLAUSE: &str = "variables.newer";

/// The clauses of other editions that a `mamake` of `date` follows.
pub fn adopted_clauses(date: &str) -> Vec<&'static str> {
    let adopted = CLAUSES_BETWEEN_EDITIONS.into_iter();
    let adopted = adopted.filter(|&(_, since, until)| since <= date && date < until);
    adopted.map(|(clause, _, _)| clause).collect()
}

/// Whether the tree's own `mamake` is too old to warn of obsolete syntax.
pub fn predates_syntax_warnings(tree: &Path) -> bool {
    date_and_edition(tree).is_some_and(|(date, _)| *date < *"2024-01-28")
}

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

/// Whether the tree's own `mamake` fails on a target that no rule has. Later ones only warn.
pub fn refuses_unknown_targets(tree: &Path) -> bool {
    date_and_edition(tree).is_some_and(|(date, _)| *date < *"2023-04-16")
}

/// Whatever `mamake` the copy compiles is then the implementation.
pub fn add_stand_in(listing: &mut Listing) {
    let link = listing.copy.join(LINK);
    let escaped = link.as_os_str().as_bytes().iter().map(|&byte| match byte {
        b'/' | b'.' | b'-' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => {
            char::from(byte).to_string()
        }
        _ => format!("\\{byte:03o}"),
    });
    let code = STAND_IN.replace("@LINK@", &escaped.collect::<String>());
    listing.replace(Path::new(SOURCE), code.into_bytes());
}

/// For the time of a build.
pub fn link_stand_in(copy: &Path, program: &Path) -> Result<()> {
    unlink_stand_in(copy);
    symlink(program, copy.join(LINK)).with_context(|| format!("cannot write in {}", copy.display()))
}

pub fn unlink_stand_in(copy: &Path) {
    let _ = fs::remove_file(copy.join(LINK));
}
