//! Text for the shell, in which only the variables that we have put there mean anything.

use std::mem;

use bstr::ByteSlice;
use mamake_common::text::{is_blank, shell_word};

use crate::script::is_name;

/// The original reads lines of at most 4,094 bytes, and `%{` grows in a Mamfile.
const LONGEST_PIECE: usize = 500;
pub const LONGEST_NAME: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Piece {
    Text(Vec<u8>),
    Variable(Vec<u8>),
    /// A blank that counts only between words that are not empty.
    Gap,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Phrase(Vec<Piece>);

/// A folder of this machine, and the variable that stands for it.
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

    /// `value` stands in its place if the shell cannot have such a variable.
    pub fn push_variable(&mut self, name: &[u8], value: impl FnOnce() -> Vec<u8>) {
        if is_name(name) {
            self.0.push(Piece::Variable(name.to_vec()))
        } else {
            self.push_text(&value())
        }
    }

    /// With a variable in place of each of `roots` that begins a path.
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

    /// Takes this for the value of the variable `name`, and becomes the value of `later`, which uses
    /// that variable once. Returns false, and changes nothing, if the result could differ.
    pub fn extend_by(&mut self, name: &[u8], later: &Phrase) -> bool {
        let is_use = |piece: &Piece| matches!(piece, Piece::Variable(used) if used == name);
        let [before, after] = later.0.split(is_use).collect::<Vec<&[Piece]>>()[..] else {
            return false;
        };
        // Text next to the variable joins its first or last word that is not empty.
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

    /// A gap between two words that cannot be empty becomes a blank, which costs the shell nothing.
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

    /// Whether a Mamfile can have a rule of this name.
    pub fn is_spellable(&self) -> bool {
        let name = self.spelled(<[u8]>::to_vec, |_| b"x".to_vec());
        !name.is_empty() && name.len() < LONGEST_NAME && !name.iter().any(|&byte| is_blank(byte))
    }

    /// With `text` and `variable` to spell each piece.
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

    /// One word, and one more for each gap. None of its lines is long, begins with a blank or holds a CR, so a Mamfile can carry it.
    pub fn word(&self) -> Vec<u8> {
        if let [Piece::Text(text)] = &self.0[..]
            && text.len() <= LONGEST_PIECE
            && text.find_byteset("\r\n").is_none()
        {
            return shell_word(text);
        }
        let (mut word, mut line_start) = (b"\"".to_vec(), 0);
        let mut add = |bytes: &[u8]| {
            if word.len() - line_start > LONGEST_PIECE {
                word.extend(b"\"\\\n\"");
                line_start = word.len();
            }
            word.extend(bytes);
        };
        for piece in &self.0 {
            match piece {
                Piece::Variable(name) => add(&[b"${", &name[..], b"}"].concat()),
                Piece::Gap => add(b"\" \""),
                Piece::Text(text) => text.iter().for_each(|&byte| match byte {
                    b'"' | b'$' | b'`' | b'\\' => add(&[b'\\', byte]),
                    b'\n' => add(b"\n\"\""),
                    b'\r' => add(b"$(printf '\\r')"),
                    _ => add(&[byte]),
                }),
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

/// The pieces before the first gap, without empty text.
fn first_word<'a>(pieces: impl Iterator<Item = &'a Piece>) -> impl Iterator<Item = &'a Piece> {
    pieces.take_while(|piece| **piece != Piece::Gap).filter(|piece| !piece.is_empty())
}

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
