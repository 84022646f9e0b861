//! Applies edits to the text of Mamfiles, and formats the result as a unified diff.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bstr::ByteSlice;
use similar::TextDiff;

use super::edit::Edits;
use super::mamfiles::Mamfiles;
use crate::trees::tree_copy::TreeCopy;

pub struct Versions {
    pub old: Vec<u8>,
    pub new: Vec<u8>,
}

/// Returns the old and the new content of each Mamfile that `edits` change. No file is written.
pub fn apply<'a>(mamfiles: &'a Mamfiles, edits: &Edits) -> BTreeMap<&'a Path, Versions> {
    let mut changed = BTreeMap::new();
    for (file, text) in &mamfiles.texts {
        let mut lines = text.lines.clone();
        for (at, edit) in edits.iter().rev().filter(|(at, _)| at.mamfile == *file) {
            let added = edit
                .lines
                .iter()
                .map(|line| format!("{}{}", line.text, text.line_end).into_bytes());
            let start = if edit.replaces { at.line - 1 } else { at.line };
            lines.splice(start..at.line, added);
        }
        if lines != text.lines {
            let new = [text.mark, &lines.concat()].concat();
            changed.insert(file.as_path(), Versions { old: text.content(), new });
        }
    }
    changed
}

/// Formats the changes as a unified diff for `git apply` or `patch -p1` in the user's tree.
pub fn unified(changed: &BTreeMap<&Path, Versions>, tree_copy: &TreeCopy) -> Result<Vec<u8>> {
    let mut patch = Vec::new();
    for (file, Versions { old, new }) in changed {
        let name = file.strip_prefix(&tree_copy.root)?;
        let old_name = if misleads_git(name, &tree_copy.original) {
            PathBuf::from("Mamfile.orig")
        } else {
            Path::new("a").join(name)
        };
        patch.extend(header("--- ", &old_name));
        patch.extend(header("+++ ", &Path::new("b").join(name)));
        // Split the lines here, because the diff library would also end a line at a lone carriage
        // return.
        let [old, new] =
            [old, new].map(|text| text.lines_with_terminator().collect::<Vec<&[u8]>>());
        let diff = TextDiff::configure().newline_terminated(true).diff_slices(&old, &new);
        diff.unified_diff().to_writer(&mut patch)?;
    }
    Ok(patch)
}

/// Whether `git apply` might misread the file name `name` in a diff. Suppose that git runs in the
/// subfolder `sub` of a checkout. It then takes a name that begins with `sub/` as relative to the top
/// of the checkout, and not to the current folder. The caller prevents this by giving the diff an old
/// name without any folder.
fn misleads_git(name: &Path, tree: &Path) -> bool {
    let with_prefix = Path::new("b").join(name);
    let mut folders = name.ancestors().skip(1).chain(with_prefix.ancestors().skip(1));
    folders.any(|folder| folder != Path::new("") && tree.ends_with(folder))
}

/// Formats a `---` or `+++` line. A name that contains spaces is followed by a tab. A name with
/// control characters is quoted as a C string. Other names are not quoted, because only git and GNU
/// patch understand the quoted form.
fn header(mark: &str, name: &Path) -> Vec<u8> {
    let name = name.as_os_str().as_encoded_bytes();
    if !name.iter().any(u8::is_ascii_control) {
        let end: &[u8] = if name.contains(&b' ') { b"\t\n" } else { b"\n" };
        return [mark.as_bytes(), name, end].concat();
    }
    let escaped = name.iter().map(|&byte| {
        let is_plain = byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
        if is_plain { char::from(byte).to_string() } else { format!("\\{byte:03o}") }
    });
    format!("{mark}\"{}\"\n", escaped.collect::<String>()).into_bytes()
}
