//! A `Phrase` is a mix of literal text and references to shell variables. When a phrase is quoted
//! for the shell, only those references are expanded, and the text stays literal.

use std::mem;

use bstr::ByteSlice;
use mamake_common::text::{is_blank, shell_word};

use crate::script::is_name;

/// The number of bytes after which a quoted shell word is continued on a new line. The original mamake
/// reads lines of at most 4,094 bytes. This limit is far lower, because escaping each `%{` makes a line
/// longer.
const MAX_PIECE_BYTES: usize = 500;
/// A rule's name in the Mamfile must be shorter than this many bytes.
pub const MAX_NAME_BYTES: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Text(Vec<u8>),
    Variable(Vec<u8>),
    /// A word separator. It becomes a space only between two words that are not empty.
    Gap,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Phrase(Vec<Piece>);

/// The absolute path of a folder, and a variable for that folder. The Mamfile uses the variable in
/// place of the path, so that it still works when the folder is somewhere else.
pub struct Root {
    pub variable: Vec<u8>,
    pub path: Vec<u8>,
}

impl Phrase {
    pub fn of(text: &[u8]) -> Phrase {
        Phrase(vec![Piece::Text(text.to_vec())])
    }

    pub fn push_text(&mut self, more: &[u8]) {
        match self.0.last_mut() {
            Some(Piece::Text(text)) => text.extend(more),
            _ => self.0.push(Piece::Text(more.to_vec())),
        }
    }

    pub fn push_gap(&mut self) {
        self.0.push(Piece::Gap);
    }

    /// Appends a reference to the variable `name`. If that is not a valid name for a shell
    /// variable, the result of `value` is appended as literal text instead.
    pub fn push_variable(&mut self, name: &[u8], value: impl FnOnce() -> Vec<u8>) {
        if is_name(name) {
            self.0.push(Piece::Variable(name.to_vec()))
        } else {
            self.push_text(&value())
        }
    }

    /// Returns a copy in which the path of each folder in `roots` is replaced with a reference to
    /// that folder's variable. This also applies where a longer path begins with the folder.
    pub fn rooted(&self, roots: &[Root]) -> Phrase {
        let mut phrase = Phrase::default();
        for piece in &self.0 {
            let Piece::Text(text) = piece else {
                phrase.0.push(piece.clone());
                continue;
            };
            let mut at = 0;
            while at < text.len() {
                match roots.iter().find(|root| is_whole_path(text, at, &root.path)) {
                    Some(Root { variable, path }) => {
                        phrase.push_variable(variable, || path.clone());
                        at += path.len();
                    }
                    None => {
                        phrase.push_text(&text[at..=at]);
                        at += 1;
                    }
                }
            }
        }
        phrase
    }

    pub fn variables(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Variable(name) => Some(&name[..]),
            Piece::Text(_) | Piece::Gap => None,
        })
    }

    /// Merges two assignments to the variable `name`. `self` is the value of the first assignment.
    /// `later` is the value of the second, and must refer to `name` exactly once. On success,
    /// `self` becomes `later` with the first value in place of that reference. If the merge could
    /// change the variable's final value, this function returns false and changes nothing.
    pub fn extend_by(&mut self, name: &[u8], later: &Phrase) -> bool {
        let is_use = |piece: &Piece| matches!(piece, Piece::Variable(used) if used == name);
        let [before, after] = later.0.split(is_use).collect::<Vec<&[Piece]>>()[..] else {
            return false;
        };
        // In `x$NAME`, the `x` is joined to the first word of the value that is not empty. Text after
        // the reference is joined to the last such word. If the value has gaps (word separators), it is
        // not known until run time which words those are, so the merge is not safe.
        let touches_text =
            first_word(before.iter().rev()).chain(first_word(after.iter())).count() > 0;
        if touches_text && self.0.contains(&Piece::Gap) {
            return false;
        }
        if before.iter().any(|piece| !piece.is_empty()) {
            let old = mem::replace(self, Phrase(before.to_vec()));
            self.append(&old.0);
        }
        self.append(after);
        true
    }

    /// Appends `pieces`. A gap is a word separator that becomes a space only between two non-empty
    /// words. If both words contain literal text, they cannot be empty. The gap is then stored as a
    /// plain space, so that the shell need not test the words at run time.
    fn append(&mut self, pieces: &[Piece]) {
        let is_text = |piece: &Piece| matches!(piece, Piece::Text(_));
        for (index, piece) in pieces.iter().enumerate() {
            match piece {
                Piece::Text(text) => self.push_text(text),
                Piece::Gap
                    if first_word(self.0.iter().rev()).any(is_text)
                        && first_word(pieces[index + 1..].iter()).any(is_text) =>
                {
                    self.push_text(b" ")
                }
                other => self.0.push(other.clone()),
            }
        }
    }

    pub fn is_absolute(&self) -> bool {
        matches!(self.0.first(), Some(Piece::Text(text)) if text.starts_with(b"/"))
    }

    /// Returns whether this phrase can be written as the name of a rule in a Mamfile.
    pub fn is_spellable(&self) -> bool {
        let name = self.spelled(<[u8]>::to_vec, |_| b"x".to_vec());
        !name.is_empty() && name.len() < MAX_NAME_BYTES && !name.iter().any(|&byte| is_blank(byte))
    }

    /// Converts the phrase to bytes. The function `text` formats literal text, and `variable`
    /// formats a reference to a variable.
    pub fn spelled(
        &self,
        text: impl Fn(&[u8]) -> Vec<u8>,
        variable: impl Fn(&[u8]) -> Vec<u8>,
    ) -> Vec<u8> {
        bstr::concat(self.0.iter().map(|piece| match piece {
            Piece::Text(bytes) => text(bytes),
            Piece::Variable(name) => variable(name),
            Piece::Gap => text(b" "),
        }))
    }

    /// Quotes the phrase for the shell. Each gap (word separator) starts a new shell word. The
    /// result is safe in a Mamfile: its lines are short, do not begin with whitespace, and contain
    /// no CR.
    pub fn word(&self) -> Vec<u8> {
        if let [Piece::Text(text)] = &self.0[..]
            && text.len() <= MAX_PIECE_BYTES
            && text.find_byteset("\r\n").is_none()
        {
            return shell_word(text);
        }
        let mut word = b"\"".to_vec();
        let mut line_start = 0;
        let mut add = |bytes: &[u8]| {
            if word.len() - line_start > MAX_PIECE_BYTES {
                word.extend(b"\"\\\n\"");
                line_start = word.len();
            }
            word.extend(bytes);
        };
        for piece in &self.0 {
            match piece {
                Piece::Variable(name) => add(&[b"${", &name[..], b"}"].concat()),
                Piece::Gap => add(b"\" \""),
                Piece::Text(text) => {
                    for &byte in text {
                        match byte {
                            b'"' | b'$' | b'`' | b'\\' => add(&[b'\\', byte]),
                            b'\n' => add(b"\n\"\""),
                            b'\r' => add(b"$(printf '\\r')"),
                            _ => add(&[byte]),
                        }
                    }
                }
            }
        }
        word.push(b'"');
        word
    }
}

impl Piece {
    fn is_empty(&self) -> bool {
        matches!(self, Piece::Text(text) if text.is_empty())
    }
}

/// Returns the pieces of the first word, which ends at the first `Piece::Gap`. Pieces that are empty
/// text are left out.
fn first_word<'a>(pieces: impl Iterator<Item = &'a Piece>) -> impl Iterator<Item = &'a Piece> {
    pieces.take_while(|piece| **piece != Piece::Gap).filter(|piece| !piece.is_empty())
}

/// Returns whether `path` occurs in `text` at the offset `at`, and is not part of a longer name. `-I`
/// or `-L` directly before the path, as in `-I/usr/src`, does not count as part of a name.
fn is_whole_path(text: &[u8], at: usize, path: &[u8]) -> bool {
    let is_within_name =
        |byte: &u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte) || *byte > 127;
    let is_free = |before: &[u8]| {
        matches!(before, [.., b'-', b'I' | b'L'])
            || before.last().is_none_or(|last| !is_within_name(last))
    };
    text[at..].strip_prefix(path).is_some_and(|after| {
        after.first().is_none_or(|next| !is_within_name(next)) && is_free(&text[..at])
    })
}
