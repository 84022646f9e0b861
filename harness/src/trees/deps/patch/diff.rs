//! Applies edits to the text of Mamfiles, and words them as a unified diff.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use bstr::ByteSlice;
use similar::TextDiff;

use super::edits::Edits;
use super::mamfiles::Mamfiles;

pub struct Versions {
    pub old: Vec<u8>,
    pub new: Vec<u8>,
}

pub fn apply<'a>(mamfiles: &'a Mamfiles, edits: &Edits) -> BTreeMap<&'a Path, Versions> {
    let mut changed = BTreeMap::new();
    for (file, text) in &mamfiles.texts {
        let mut lines = text.lines.clone();
        for (at, edit) in edits.iter().rev().filter(|(at, _)| at.mamfile == *file) {
            let added =
                edit.lines.iter().map(|line| format!("{line}{}", text.line_end).into_bytes());
            lines.splice(at.line - usize::from(edit.replaces)..at.line, added);
        }
        if lines != text.lines {
            let new = [text.mark, &lines.concat()].concat();
            changed.insert(file.as_path(), Versions { old: text.content(), new });
        }
    }
    changed
}

/// For `git apply` or `patch -p1` in the folder `root`.
pub fn unified(changed: &BTreeMap<&Path, Versions>, root: &Path) -> Result<Vec<u8>> {
    let mut patch = Vec::new();
    for (file, Versions { old, new }) in changed {
        let name = file.strip_prefix(root)?.as_os_str().as_encoded_bytes();
        patch.extend(
            format!("--- {}\n+++ {}\n", header_name("a/", name), header_name("b/", name)).bytes(),
        );
        // The library would also end a line at a lone carriage return.
        let [old, new] =
            [old, new].map(|text| text.lines_with_terminator().collect::<Vec<&[u8]>>());
        let diff = TextDiff::configure().newline_terminated(true).diff_slices(&old, &new);
        diff.unified_diff().to_writer(&mut patch)?;
    }
    Ok(patch)
}

/// Both programs read an odd name as a string of C.
fn header_name(prefix: &str, name: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let escaped = name.iter().map(|byte| {
        if is_plain(byte) { char::from(*byte).to_string() } else { format!("\\{byte:03o}") }
    });
    let quote = if name.iter().all(is_plain) { "" } else { "\"" };
    format!("{quote}{prefix}{}{quote}", escaped.collect::<String>())
}
