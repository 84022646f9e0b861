//! Saves a Mamfile: whole or not at all, and never over text that someone else has written.

use std::fs;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake_common::save::{self, FileKind};
use sha2::{Digest, Sha256};

use super::{Translation, mamfile};
use crate::fault::{Fault, Result, print, tell};

const SIGNATURE: &str = "note Written by mamfrom.";
const ADVICE: &str = "It is generated: do not edit it, but regenerate it with mamfrom --emit. \
    The original mamake must be of 2024-12 or later, and needs INSTALLROOT and PACKAGEROOT set, to any folder.";

const EMITTED: FileKind = FileKind {
    name: "one that mamfrom wrote",
    matches: |head| head.starts_with(SIGNATURE.as_bytes()),
};

/// Writes to `file`, or to standard output for `-`, and gives the warnings.
pub fn save(translation: &Translation, file: &Path) -> Result<()> {
    let text = sealed(format!("{SIGNATURE} {ADVICE}\n").as_bytes(), &mamfile::text(translation));
    for (origin, warning) in &translation.readings.warnings {
        tell(&format!("mamfrom: {origin}: warning: {warning}"));
    }
    if file == Path::new("-") {
        return print(&text);
    }
    let cannot_write = || Fault::system(format!("cannot write {}", file.display()));
    save::check(file, EMITTED).map_err(cannot_write())?;
    let old = if file.is_file() { fs::read(file).map_err(cannot_write())? } else { Vec::new() };
    if old.contains_str(SIGNATURE) && !is_sealed(&old) {
        let names = (1..).map(|number| {
            let mut name = file.as_os_str().to_owned();
            name.push(format!(".old{number}"));
            PathBuf::from(name)
        });
        let copy =
            names.into_iter().find(|name| !name.is_symlink() && !name.exists()).unwrap_or_default();
        save::save(&copy, &old, FileKind::ANY).map_err(cannot_write())?;
        let (file, copy) = (file.display(), copy.display());
        tell(&format!(
            "mamfrom: warning: {file} may have been edited by hand, so it is saved as {copy}"
        ));
    }
    save::save(file, &text, EMITTED).map_err(cannot_write())
}

/// With a checksum as its second line. Format 1 has none.
fn sealed(first_line: &[u8], rest: &[u8]) -> Vec<u8> {
    let digest = Sha256::new().chain_update(first_line).chain_update(rest).finalize();
    [first_line, format!("note Format 2, checksum {digest:.16x}\n").as_bytes(), rest].concat()
}

fn is_sealed(text: &[u8]) -> bool {
    let mut lines = text.lines_with_terminator();
    let (first_line, _) = (lines.next().unwrap_or_default(), lines.next());
    sealed(first_line, lines.as_bytes()) == text
}
