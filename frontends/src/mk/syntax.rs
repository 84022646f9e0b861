//! Splits a line of a mkfile into quoted text and references to variables. The quoting rules are
//! those of the shell that `MKSHELL` names, either sh or rc.

use bstr::ByteSlice;

use crate::script::is_rc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Sh,
    Rc,
}

/// The message of a syntax error. The code that reads the mkfile adds the file name and line number.
pub type SyntaxError = String;

pub enum Token<'a> {
    Blank,
    /// Literal text, with its quotes removed.
    Text(Vec<u8>),
    Variable(&'a [u8]),
    /// A substitution `${name:A%B=C%D}`. The fields are the name and the text after the colon.
    Substitution(&'a [u8], &'a [u8]),
}

impl Syntax {
    pub fn of(shell: &[Vec<u8>]) -> Syntax {
        if is_rc(shell) { Syntax::Rc } else { Syntax::Sh }
    }

    /// Returns the name and the value of a variable for the shell's environment. The shell rc
    /// expects the words of a list to be separated by the byte 0x01. It also reads an unset
    /// variable as an empty list. So for rc, this function returns `None` if the variable is empty.
    pub fn exported(self, name: &[u8], words: &[Vec<u8>]) -> Option<(Vec<u8>, Vec<u8>)> {
        let value = words.join(if self == Syntax::Rc { &1 } else { &b' ' });
        if self == Syntax::Rc && value.is_empty() {
            return None;
        }
        Some((name.to_vec(), value))
    }

    /// If `text` begins with a quoted string or a backslash escape, returns its length, including
    /// the quotes.
    pub fn quotation(self, text: &[u8]) -> Result<Option<usize>, SyntaxError> {
        let quote = match (self, text) {
            (Syntax::Sh, [b'\\', ..]) => return Ok(Some(text.len().min(2))),
            (Syntax::Sh, [quote @ b'"', ..]) | (_, [quote @ b'\'', ..]) => *quote,
            _ => return Ok(None),
        };
        let mut at = 1;
        loop {
            at += match (self, text.get(at..).unwrap_or_default()) {
                (_, []) => return Err(format!("missing closing {}", char::from(quote))),
                (Syntax::Sh, [b'\\', ..]) | (Syntax::Rc, [b'\'', b'\'', ..]) => 2,
                (_, [byte, ..]) if *byte == quote => return Ok(Some(at + 1)),
                _ => 1,
            }
        }
    }

    /// Returns the offset of the first byte of `text` that is in `wanted` and lies outside quotes
    /// and outside `${...}`.
    pub fn find(self, text: &[u8], wanted: &[u8]) -> Result<Option<usize>, SyntaxError> {
        let mut at = 0;
        let mut depth = 0_usize;
        while at < text.len() {
            match (self.quotation(&text[at..])?, &text[at..]) {
                (Some(length), _) => at += length - 1,
                (_, [b'$', b'{', ..]) => depth += 1,
                (_, [b'}', ..]) if depth > 0 => depth -= 1,
                (_, [byte, ..]) if depth == 0 && wanted.contains(byte) => return Ok(Some(at)),
                _ => {}
            }
            at += 1;
        }
        Ok(None)
    }

    pub fn tokens(self, mut text: &[u8]) -> Result<Vec<Token<'_>>, SyntaxError> {
        let mut tokens = Vec::new();
        while let Some(&first) = text.first() {
            let (token, length) = match (self.quotation(text)?, first) {
                (Some(length), b'\\') => (Token::Text(text[1..length].to_vec()), length),
                (Some(length), _) if self == Syntax::Rc => {
                    (Token::Text(text[1..length - 1].replace("''", "'")), length)
                }
                (Some(length), _) => (Token::Text(text[1..length - 1].to_vec()), length),
                (_, b' ' | b'\t' | b'\n') => (Token::Blank, 1),
                (_, b'$') => self.reference(text)?,
                _ => {
                    let length =
                        text[1..].find_byteset(" \t\n$'\"\\").map_or(text.len(), |at| at + 1);
                    (Token::Text(text[..length].to_vec()), length)
                }
            };
            tokens.push(token);
            text = &text[length..];
        }
        Ok(tokens)
    }

    /// Parses the reference to a variable at the start of `text`, and returns it with its length.
    fn reference(self, text: &[u8]) -> Result<(Token<'_>, usize), SyntaxError> {
        let start = if text.starts_with(b"${") { 2 } else { 1 };
        let (name, rest) = text[start..].split_at(name_length(&text[start..]));
        let length = start + name.len();
        match rest {
            _ if name.is_empty() => Err("missing variable name after $".to_owned()),
            _ if start == 1 => Ok((Token::Variable(name), length)),
            [b'}', ..] => Ok((Token::Variable(name), length + 1)),
            [b':', rest @ ..] => {
                let end = self.find(rest, b"}")?.ok_or("missing '}'")?;
                Ok((Token::Substitution(name, &rest[..end]), length + end + 2))
            }
            _ => Err(format!("bad variable name <{}>", name.as_bstr())),
        }
    }
}

/// Returns the length of the variable name at the start of `text`.
pub fn name_length(text: &[u8]) -> usize {
    text.iter()
        .take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_' || !byte.is_ascii())
        .count()
}
