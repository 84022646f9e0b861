//! Rewrites the absolute paths in a command or an environment variable. A path that points into the
//! user's tree is changed to point into the tree's copy.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;
use mamake_common::text::path as as_path;

/// The bytes that may separate paths in a list, in an assignment or in shell code.
const SEPARATORS: &[u8] = b" \t\n:=,;'\"`()<>|&";

pub struct Relocation<'a> {
    /// The canonical path of the user's tree.
    pub tree: &'a Path,
    /// Another path for the tree, which may go through a symbolic link.
    pub other_spelling: Option<&'a Path>,
    pub copy: &'a Path,
    /// The temporary folder of `mamtest`. This folder and the copy may both be inside the tree, and
    /// paths into them are left unchanged.
    pub scratch: &'a Path,
}

impl Relocation<'_> {
    /// Returns `text` with each absolute path into the tree changed to the same path in the copy.
    pub fn apply(&self, text: &[u8]) -> Vec<u8> {
        let mut relocated = Vec::new();
        let mut at = 0;
        while let Some(&byte) = text.get(at) {
            let (before, rest) = text.split_at(at);
            if byte == b'/'
                && may_precede_path(before)
                && let Some((length, replacement)) = self.replacement_at(rest)
            {
                relocated.extend(replacement);
                at += length;
            } else {
                relocated.push(byte);
                at += 1;
            }
        }
        relocated
    }

    /// If `text` starts with a path into the tree, returns the length of the prefix to replace, and its
    /// replacement. For example, in `/tree/src/a.c` the prefix is `/tree`, and the replacement is the
    /// path of the copy.
    fn replacement_at(&self, text: &[u8]) -> Option<(usize, Vec<u8>)> {
        // A path normally ends at the first separator. But the tree's own path may contain separators
        // such as spaces, so the search for a separator starts after the tree's path.
        let spellings = self.other_spelling.into_iter().chain([self.tree]);
        let spellings = spellings.map(|spelling| spelling.as_os_str().as_bytes());
        let known_length =
            spellings.filter(|spelling| text.starts_with(spelling)).map(<[u8]>::len).max();
        let known_length = known_length.unwrap_or(0);
        let separator = text[known_length..].find_byteset(SEPARATORS);
        let path = &text[..separator.map_or(text.len(), |offset| known_length + offset)];

        // A path may enter the tree, leave it through `..` and enter it again. The prefix to replace
        // ends where the path enters the tree for the last time.
        let mut entry: Option<(usize, Vec<u8>)> = None;
        for end in path.find_iter("/").skip(1).chain([path.len()]) {
            let Ok(real) = as_path(&path[..end]).canonicalize() else { break };
            if real.starts_with(self.copy) || real.starts_with(self.scratch) {
                return None;
            }
            match real.strip_prefix(self.tree) {
                Ok(inside) if entry.is_none() => {
                    let in_copy = self.copy.join(inside);
                    entry =
                        Some((end, in_copy.components().as_path().as_os_str().as_bytes().into()));
                }
                Err(_) if path[..end].ends_with(b"/..") => entry = None,
                _ => {}
            }
        }
        entry
    }
}

/// Whether a `/` that follows the text `before` starts an absolute path. It does so at the start of a
/// word, after `@`, and after an option such as `-I` or `-isystem`. In `-Ilib/x` it does not.
fn may_precede_path(before: &[u8]) -> bool {
    match &before[before.rfind_byteset(SEPARATORS).map_or(0, |separator| separator + 1)..] {
        [] | [b'@'] => true,
        [b'-', b'C' | b'I' | b'L' | b'f' | b'o', _, ..] => false,
        [b'-', letters @ ..] => letters.iter().all(u8::is_ascii_alphabetic),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns `text` after relocation. In `text` and in the result, `~` stands for a test folder.
    /// That folder holds the tree `src`, the copy `src/out`, and links to the tree and into it.
    fn moved(text: &str) -> String {
        let folder = tempfile::TempDir::new().unwrap();
        let top = folder.path().canonicalize().unwrap();
        for name in ["src/out", "src/h", "src2"] {
            std::fs::create_dir_all(top.join(name)).unwrap();
        }
        std::os::unix::fs::symlink("src", top.join("my link")).unwrap();
        std::os::unix::fs::symlink("src/h", top.join("headers")).unwrap();
        let relocation = Relocation {
            tree: &top.join("src"),
            other_spelling: Some(&top.join("my link")),
            copy: &top.join("src/out"),
            scratch: &top.join("scratch"),
        };
        let top = top.to_str().unwrap();
        let moved = relocation.apply(text.replace('~', top).as_bytes());
        String::from_utf8(moved).unwrap().replace(top, "~")
    }

    #[test]
    fn a_path_into_the_tree_is_moved_once() {
        assert_eq!(moved("~/src"), "~/src/out");
        assert_eq!(moved("V=~/my link/a:~/src"), "V=~/src/out/a:~/src/out");
        assert_eq!(
            moved("cc -I~/src/h -isystem~/src '~/src' -ffile-prefix-map=~/src=."),
            "cc -I~/src/out/h -isystem~/src/out '~/src/out' -ffile-prefix-map=~/src/out=."
        );
    }

    #[test]
    fn a_path_may_reach_the_tree_in_any_way() {
        assert_eq!(moved("~/headers/new.h"), "~/src/out/h/new.h");
        assert_eq!(moved("~/src2/../src/h"), "~/src/out/h");
        assert_eq!(moved("~/src/../src/h"), "~/src/out/h");
    }

    #[test]
    fn other_words_that_hold_its_text_stay() {
        for text in [
            "lib~/src",
            "/usr~/src",
            "~/src2",
            "~/src.old",
            "~/src/../src2",
            "~/src/out/bin",
            "..~/src",
            "$D~/src",
            "-Ilib~/src",
            "-Clib~/src",
        ] {
            assert_eq!(moved(text), text);
        }
    }
}
