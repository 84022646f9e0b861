//! Saves a Mamfile: whole or not at all, and never over text that someone else has written.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use sha2::{Digest, Sha256};

use super::{Translation, mamfile};
use crate::fault::{Fault, Result, print, tell};

const SIGNATURE: &str = "note Written by mamfrom.";
const ADVICE: &str = "It is generated: do not edit it, but regenerate it with mamfrom --emit. \
    The original mamake must be of 2024-12 or later, and needs INSTALLROOT and PACKAGEROOT set, to any folder.";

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
    if file.exists() && !file.is_file() {
        return fs::write(file, text).map_err(cannot_write());
    }
    let old = if file.exists() { fs::read(file).map_err(cannot_write())? } else { Vec::new() };
    if !old.is_empty() && !old.starts_with(SIGNATURE.as_bytes()) {
        let file = file.display();
        return Err(Fault::new(format!("{file} is not one that mamfrom wrote: remove it first")));
    }
    if !old.is_empty() && !is_sealed(&old) {
        let names = (1..).map(|number| {
            let mut name = file.as_os_str().to_owned();
            name.push(format!(".old{number}"));
            PathBuf::from(name)
        });
        let copy =
            names.into_iter().find(|name| !name.is_symlink() && !name.exists()).unwrap_or_default();
        replace(&copy, &old).map_err(cannot_write())?;
        let (file, copy) = (file.display(), copy.display());
        tell(&format!(
            "mamfrom: warning: {file} may have been edited by hand, so it is saved as {copy}"
        ));
    }
    replace(file, &text).map_err(cannot_write())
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

/// A link stays one, and a file keeps its mode.
fn replace(file: &Path, text: &[u8]) -> io::Result<()> {
    let file = fs::canonicalize(file).or_else(|_| std::path::absolute(file))?;
    let mut builder = tempfile::Builder::new();
    builder.prefix(".mamfrom-").permissions(Permissions::from_mode(0o666));
    let mut new = builder.tempfile_in(file.parent().unwrap_or(&file))?;
    new.write_all(text)?;
    if let Ok(old) = fs::metadata(&file) {
        new.as_file().set_permissions(old.permissions())?;
    }
    new.as_file().sync_all()?;
    Ok(new.persist(file).map(drop)?)
}
