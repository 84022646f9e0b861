//! Saves an emitted Mamfile atomically. An existing file is replaced only if `mamfrom` wrote it. If
//! the user has edited that file since, it is backed up first.

use std::fs;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake_common::save::{self, FileKind};
use sha2::{Digest, Sha256};

use super::{Translation, mamfile};
use crate::error::{Error, Result, print, print_to_stderr};

const SIGNATURE: &str = "note Written by mamfrom.";
const ADVICE: &str = "It is generated: do not edit it, but regenerate it with mamfrom --emit. \
    The original mamake must be of 2024-12 or later, and needs INSTALLROOT and PACKAGEROOT set, to any folder.";

const EMITTED: FileKind = FileKind {
    name: "one that mamfrom wrote",
    matches: |head| head.starts_with(SIGNATURE.as_bytes()),
};

/// Prints the translation's warnings, and writes the Mamfile to `file`, or to standard output if
/// `file` is `-`.
pub fn save(translation: &Translation, file: &Path) -> Result<()> {
    let text =
        with_checksum(format!("{SIGNATURE} {ADVICE}\n").as_bytes(), &mamfile::text(translation));
    for (origin, warning) in &translation.readings.warnings {
        print_to_stderr(&format!("mamfrom: {origin}: warning: {warning}"));
    }
    if file == Path::new("-") {
        return print(&text);
    }
    let cannot_write = || Error::system(format!("cannot write {}", file.display()));
    save::check(file, EMITTED).map_err(cannot_write())?;
    let old = if file.is_file() { fs::read(file).map_err(cannot_write())? } else { Vec::new() };
    if old.contains_str(SIGNATURE) && !has_valid_checksum(&old) {
        let names = (1..).map(|number| {
            let mut name = file.as_os_str().to_owned();
            name.push(format!(".old{number}"));
            PathBuf::from(name)
        });
        let copy =
            names.into_iter().find(|name| !name.is_symlink() && !name.exists()).unwrap_or_default();
        save::save(&copy, &old, FileKind::ANY).map_err(cannot_write())?;
        let file = file.display();
        let copy = copy.display();
        print_to_stderr(&format!(
            "mamfrom: warning: {file} may have been edited by hand, so it is saved as {copy}"
        ));
    }
    save::save(file, &text, EMITTED).map_err(cannot_write())
}

/// Returns the Mamfile with a checksum of its text inserted as the second line. This is format 2; a
/// file in format 1 has no checksum.
fn with_checksum(first_line: &[u8], rest: &[u8]) -> Vec<u8> {
    let digest = Sha256::new().chain_update(first_line).chain_update(rest).finalize();
    [first_line, format!("note Format 2, checksum {digest:.16x}\n").as_bytes(), rest].concat()
}

/// Returns whether `text` has a checksum that matches, which shows that it has not been edited.
fn has_valid_checksum(text: &[u8]) -> bool {
    let mut lines = text.lines_with_terminator();
    let first_line = lines.next().unwrap_or_default();
    let _checksum_line = lines.next();
    with_checksum(first_line, lines.as_bytes()) == text
}
