//! Points the paths in a command or a variable at the copy of a tree.

use bstr::ByteSlice;

/// What may stand between paths, in a list, an assignment or shell code.
const SEPARATORS: &[u8] = b" \t\n:=,;'\"`()<>|&";

/// `text` with `copy` in place of each of the tree's `spellings` that begins a path.
pub fn relocate(text: &[u8], spellings: &[&[u8]], copy: &[u8]) -> Vec<u8> {
    let (mut moved, mut at) = (Vec::new(), 0);
    while let Some(&byte) = text.get(at) {
        let (before, rest) = text.split_at(at);
        let is_whole = |spelling: &&&[u8]| {
            rest.strip_prefix(**spelling).is_some_and(|after| {
                after.first().is_none_or(|byte| *byte == b'/' || SEPARATORS.contains(byte))
            })
        };
        match spellings.iter().find(is_whole).filter(|_| may_precede_path(before)) {
            Some(spelling) => {
                moved.extend(copy);
                at += spelling.len();
            }
            None => {
                moved.push(byte);
                at += 1;
            }
        }
    }
    moved
}

/// Within a word, only an option such as `-I` or `-isystem` may.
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

    fn moved(text: &str) -> String {
        String::from_utf8(relocate(text.as_bytes(), &[b"/link", b"/src"], b"/tmp/src")).unwrap()
    }

    #[test]
    fn a_path_into_the_tree_is_moved_once() {
        assert_eq!(moved("/src"), "/tmp/src");
        assert_eq!(moved("V=/link/a:/src"), "V=/tmp/src/a:/tmp/src");
        assert_eq!(
            moved("cc -I/src/h -isystem/src '/src'"),
            "cc -I/tmp/src/h -isystem/tmp/src '/tmp/src'"
        );
    }

    #[test]
    fn other_words_that_hold_its_text_stay() {
        for text in [
            "lib/src",
            "/usr/src",
            "/src2",
            "/src.old",
            "/src~",
            "../src",
            "$D/src",
            "-Ilib/src",
            "-Clib/src",
        ] {
            assert_eq!(moved(text), text);
        }
    }
}
