//! Proposes `prev` lines that may fix a race. The caller tries each line in a build to see whether it
//! fixes the race.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bstr::ByteSlice;
use indexmap::IndexSet;
use mamake_common::text::{BYTE_ORDER_MARK, words};

use crate::trees::timeline::Event;
use crate::trees::tree_copy::TreeCopy;

/// One line to add to a Mamfile.
#[derive(Hash, PartialEq, Eq)]
pub struct Advice {
    /// The path of the Mamfile, relative to the tree.
    pub mamfile: PathBuf,
    /// The number of the line after which `text` goes, or 0 for the start of the file.
    pub line: usize,
    pub text: String,
}

/// A Mamfile of the user's tree.
struct Mamfile {
    name: PathBuf,
    lines: Vec<Vec<u8>>,
}

impl Advice {
    /// Returns the content of the Mamfile in `tree` with the line added. The file is not changed.
    pub fn applied_in(&self, tree: &Path) -> Result<Vec<u8>> {
        let content = fs::read(tree.join(&self.mamfile))?;
        let text = content.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&content);
        let mut lines: Vec<&[u8]> = text.lines().collect();
        lines.insert(self.line.min(lines.len()), self.text.as_bytes());
        let line_end = if text.contains_str("\r\n") { "\r\n" } else { "\n" };
        let mark = &content[..content.len() - text.len()];
        Ok([mark, &bstr::join(line_end, lines), line_end.as_bytes()].concat())
    }
}

/// Returns the `prev` lines that may make the action `reader` wait for the action `needed`, with the
/// most likely first. `failure` is what the build has printed if it failed, and is empty otherwise.
/// The copy of the tree must still exist.
pub fn candidates(
    tree_copy: &TreeCopy,
    needed: &Event,
    reader: Option<&Event>,
    failure: &str,
) -> IndexSet<Advice> {
    let needed_in = Mamfile::of(tree_copy, Path::new(&needed.mamfile()));
    let mut places: Vec<(PathBuf, usize)> = Vec::new();
    if let Some(reader) = reader
        && let Some(mamfile) = Mamfile::of(tree_copy, Path::new(&reader.mamfile()))
    {
        // Try the new `prev` line in three places: at the start of the block of `reader`, at its end,
        // and just before the block. At the end, the line follows the action's code, so it does not
        // change what automatic variables such as `%{^}` expand to in that code.
        let make = reader.details.first_line;
        let done = reader.details.line;
        let lines = [make, done.saturating_sub(1), make.saturating_sub(1)];
        places.extend(lines.map(|line| (mamfile.name.clone(), line)));
    } else if let Some((file, line)) = failed_line(failure)
        && let Some(mamfile) = Mamfile::of(tree_copy, &Path::new(&needed.details.folder).join(file))
    {
        // The error about a missing file names the rule's `done` line. But the file is looked up at
        // the rule's `make` line, so the new `prev` must go before that line.
        let first = mamfile.start_of_block(line).unwrap_or(line);
        places.push((mamfile.name, first.saturating_sub(1)));
    }
    if let Some(mamfile) = &needed_in {
        places.push((mamfile.name.clone(), needed.details.line));
    }

    // The `prev` line can name the target of `needed` with its variables expanded, or as the Mamfile
    // writes it. Try both, because in a loop only the written form may work. Skip a name that contains
    // the path of the temporary copy, because that path means nothing in the user's tree.
    let is_portable = |name: &&str| !name.contains(&*tree_copy.root.to_string_lossy());
    let written = needed_in.as_ref().and_then(|file| file.target_at(needed.details.first_line));
    let names: Vec<&str> = [&*needed.name].into_iter().chain(written).filter(is_portable).collect();
    let mut candidates = IndexSet::new();
    for (mamfile, line) in places {
        for name in &names {
            candidates.insert(Advice {
                mamfile: mamfile.clone(),
                line,
                text: format!("prev {name}"),
            });
        }
    }
    candidates
}

/// The file and the line of the first error in `output` that has the form `mamake: FILE: LINE: ...`.
fn failed_line(output: &str) -> Option<(&str, usize)> {
    let is_error = |line: &&str| line.starts_with("mamake") && !line.contains(": warning: ");
    output.lines().filter(is_error).find_map(|line| {
        let mut parts = line.split(": ").skip(1);
        Some((parts.next()?, parts.next()?.parse().ok()?))
    })
}

impl Mamfile {
    /// `file` is a Mamfile in the temporary copy of the tree. Reads the same file from the user's
    /// original tree. Returns `None` if it is not there: the build has then generated the Mamfile, and
    /// the user cannot edit it.
    fn of(tree_copy: &TreeCopy, file: &Path) -> Option<Mamfile> {
        let name = file.canonicalize().ok()?.strip_prefix(&tree_copy.root).ok()?.to_owned();
        let content = fs::read(tree_copy.original.join(&name)).ok()?;
        let text = content.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&content);
        Some(Mamfile { name, lines: text.lines().map(<[u8]>::to_vec).collect() })
    }

    /// Returns one word of a line. Lines count from 1, and words from 0.
    fn word(&self, line: usize, index: usize) -> Option<&[u8]> {
        words(self.lines.get(line.checked_sub(1)?)?).nth(index)
    }

    /// Returns the target as it is written on `line`, before expansion.
    fn target_at(&self, line: usize) -> Option<&str> {
        self.word(line, 1)?.to_str().ok()
    }

    /// If `line` is a `done`, returns the line that opens its block. Otherwise returns `line` itself.
    fn start_of_block(&self, line: usize) -> Option<usize> {
        let mut depth: isize = 0;
        (1..=line).rev().find(|&earlier| {
            match self.word(earlier, 0) {
                Some(b"done") => depth += 1,
                Some(b"make" | b"loop") => depth -= 1,
                _ => {}
            }
            depth <= 0
        })
    }
}
