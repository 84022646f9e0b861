//! Supports trees in AT&T's style, such as ksh's, which first compile their own `mamake.c` and then
//! build with the result.
//!
//! To make such a tree build with another implementation, its copy gets a *stand-in* in place of
//! `mamake.c`. The stand-in is a few lines of C (`stand_in.c`) that only start that implementation.
//! This module also reads the date in the tree's own `mamake.c`, to learn which behaviour the tree's
//! Mamfiles expect.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Context, Result};
use bstr::ByteSlice;

use super::copy::Listing;
use crate::support::scope::Edition;

/// The source file of the tree's own `mamake`.
pub const SOURCE: &str = "src/cmd/INIT/mamake.c";
/// The source folder of AT&T's `nmake`, which is left out of every copy. A tree that has this folder
/// builds `nmake` first, and then uses `nmake` instead of `mamake` for the rest of the build.
pub const NMAKE: &str = "src/cmd/nmake";
pub const USUAL_COMMAND: [&str; 2] = ["bin/package", "make"];

/// A tree's `mamake.c` is replaced with a stand-in, a small C program that only starts the
/// implementation under test. This environment variable tells the stand-in which program to start.
pub const PROGRAM_VARIABLE: &str = "MAMTEST_MAMAKE";
/// The name of a symbolic link in the tree's copy that points to the program in `PROGRAM_VARIABLE`.
/// Our replacement for `mamake.c` uses the link if the build command has cleared the environment.
const LINK: &str = ".mamtest-mamake";
const STAND_IN: &str = include_str!("stand_in.c");

/// Each edition, with the date from which the Mamfiles of upstream ksh need that edition.
const EDITIONS: [(&str, Edition); 3] = [
    ("", Edition::July2024),
    ("2024-08-01", Edition::December2024),
    ("2026-02-18", Edition::March2026),
];

/// Upstream ksh changed its `mamake` gradually. So during some periods it followed one edition of the
/// specification, except for a few clauses from the previous or next edition. Each entry has such a
/// clause, the first date of the period, and the first date after the period.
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

/// The clause under which `%{?}` also lists a prerequisite that an earlier run has made, if that
/// prerequisite is newer than the target.
pub const NEWER_LIST_CLAUSE: &str = "variables.newer";

/// Returns the clauses that upstream's `mamake` followed on `date`, although they are not part of the
/// edition that applies to that date.
pub fn adopted_clauses(date: &str) -> Vec<&'static str> {
    let adopted = CLAUSES_BETWEEN_EDITIONS.into_iter();
    let adopted = adopted.filter(|&(_, since, until)| since <= date && date < until);
    adopted.map(|(clause, _, _)| clause).collect()
}

/// Whether the tree's own `mamake` is too old to warn of obsolete syntax.
pub fn predates_syntax_warnings(tree: &Path) -> bool {
    date_and_edition(tree).is_some_and(|(date, _)| *date < *"2024-01-28")
}

/// Returns the version of the tree's own `mamake.c`, which is a date, and the edition for that date.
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

/// Whether the tree's build puts the command in `$MAMAKE_DEBUG_PREFIX` in front of each call to
/// `mamake`, as ksh does from v1.0.10 on.
pub fn supports_debug_prefix(tree: &Path) -> bool {
    let mentions_prefix = |file: &str| {
        fs::read(tree.join(file)).is_ok_and(|code| code.contains_str("MAMAKE_DEBUG_PREFIX"))
    };
    mentions_prefix(USUAL_COMMAND[0]) && mentions_prefix(SOURCE)
}

/// Whether the tree's own `mamake` fails if it is asked for a target that has no rule. Later versions
/// only print a warning.
pub fn refuses_unknown_targets(tree: &Path) -> bool {
    date_and_edition(tree).is_some_and(|(date, _)| *date < *"2023-04-16")
}

/// Replaces the tree's `mamake.c` with the stand-in, a small C program. The `mamake` that is compiled
/// in the copy then only starts the implementation under test.
pub fn add_stand_in(listing: &mut Listing) {
    let link = listing.copy.join(LINK);
    // The path goes into a C string literal, so every unusual byte becomes an octal escape.
    let escaped = link.as_os_str().as_bytes().iter().map(|&byte| match byte {
        b'/' | b'.' | b'-' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => {
            char::from(byte).to_string()
        }
        _ => format!("\\{byte:03o}"),
    });
    let code = STAND_IN.replace("@LINK@", &escaped.collect::<String>());
    listing.replace(Path::new(SOURCE), code.into_bytes());
}

/// Creates the symbolic link through which our replacement for the tree's `mamake.c` finds `program`.
/// The link is meant to exist only while a build runs, and `unlink_stand_in` removes it.
pub fn link_stand_in(copy: &Path, program: &Path) -> Result<()> {
    unlink_stand_in(copy);
    symlink(program, copy.join(LINK)).with_context(|| format!("cannot write in {}", copy.display()))
}

pub fn unlink_stand_in(copy: &Path) {
    let _ = fs::remove_file(copy.join(LINK));
}
