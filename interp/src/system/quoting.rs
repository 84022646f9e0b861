//! Puts a path into shell code so that it stays text, whatever is open there: `viewpath.text`.

use std::collections::VecDeque;

use bstr::ByteSlice;

use crate::text;

/// Where the shell splits words or finds syntax, when no quotes are open.
const SPECIAL: &[u8] = b" \t\n'\"\\$`;&|<>()*?[]{}";
const BEFORE_A_COMMAND: [&str; 9] = ["", "!", "{", "do", "elif", "else", "if", "then", "while"];

#[derive(Debug)]
enum Open {
    /// `(` or `$(`
    Parenthesis,
    /// Either half of `((`, within which `<<` is a shift.
    Arithmetic,
    /// Between `case` and `esac`, where a `)` ends a pattern.
    Case,
    /// `${`, and whether it stands between double quotes or in a here-document.
    Brace {
        is_quoted: bool,
    },
    Single,
    /// `$'`
    DollarSingle,
    Double,
    Comment,
    Document(Document),
    /// The shell takes a layer of backslashes off the text, and then reads it as code.
    Backquote {
        is_quoted: bool,
        inner: Box<Quoting>,
        code: Vec<u8>,
    },
}

#[derive(Debug)]
struct Document {
    last_line: Vec<u8>,
    strips_tabs: bool,
    is_literal: bool,
}

/// Follows shell code as it grows, word by word.
#[derive(Debug, Default)]
pub struct Quoting {
    /// The innermost last.
    open: Vec<Open>,
    /// The here-documents that begin after this line.
    announced: VecDeque<Document>,
    start: usize,
    /// How much of the code has been followed.
    seen: usize,
}

impl Quoting {
    /// For code that will begin at `start` of its buffer.
    pub fn starting_at(start: usize) -> Quoting {
        Quoting { start, seen: start, ..Quoting::default() }
    }

    /// An ordinary path is appended as it is.
    pub fn append(&mut self, path: &[u8], code: &mut Vec<u8>) {
        if path.find_byteset(SPECIAL).is_none() {
            return code.extend(path);
        }
        while self.seen < code.len() {
            let (before, rest) = code[self.start..].split_at(self.seen - self.start);
            self.seen += self.follow(before, rest);
        }
        match self.open.last_mut() {
            Some(Open::Backquote { is_quoted, inner, code: inner_code }) => {
                let length = inner_code.len();
                inner.append(path, inner_code);
                for &byte in &inner_code[length..] {
                    code.extend(escapes_in_backquotes(byte, *is_quoted).then_some(b'\\'));
                    code.push(byte);
                }
                self.seen = code.len();
            }
            open => path.iter().for_each(|&byte| spell(byte, open.as_deref(), code)),
        }
    }

    /// Takes in what `rest` begins with, and returns its length.
    fn follow(&mut self, before: &[u8], rest: &[u8]) -> usize {
        let open = self.open.last_mut();
        let is_quoted = matches!(
            open,
            Some(Open::Double | Open::Document(_) | Open::Brace { is_quoted: true })
        );
        match (open, rest) {
            (Some(Open::Single | Open::DollarSingle), [b'\'', ..])
            | (Some(Open::Double), [b'"', ..])
            | (Some(Open::Brace { .. }), [b'}', ..])
            | (Some(Open::Backquote { .. }), [b'`', ..])
            | (Some(Open::Parenthesis | Open::Arithmetic), [b')', ..]) => drop(self.open.pop()),
            (Some(Open::Comment), [b'\n', ..]) => return self.open.pop().map_or(1, |_| 0),
            (Some(Open::Document(document)), [b'\n', ..]) if document.ends_with(before) => {
                return self.open.pop().map_or(1, |_| 0);
            }
            (Some(Open::Backquote { is_quoted, code, .. }), [first, ..]) => match *rest {
                [b'\\', byte, ..] if escapes_in_backquotes(byte, *is_quoted) => {
                    code.push(byte);
                    return 2;
                }
                _ => code.push(*first),
            },
            (Some(Open::Single | Open::Comment), _)
            | (Some(Open::Document(Document { is_literal: true, .. })), _) => {}
            (_, [b'\\', ..]) => return 2,
            (Some(Open::DollarSingle), _) => {}
            (_, [b'$', b'(', b'(', ..]) => {
                return self.enter([Open::Arithmetic, Open::Arithmetic], 3);
            }
            (_, [b'$', b'(', ..]) => return self.enter([Open::Parenthesis], 2),
            (_, [b'$', b'{', ..]) => return self.enter([Open::Brace { is_quoted }], 2),
            (_, [b'$', b'$', ..]) => return 2,
            (open, [b'`', ..]) => {
                let is_quoted = is_quoted && !matches!(open, Some(Open::Document(_)));
                self.open.push(Open::Backquote {
                    is_quoted,
                    inner: Box::default(),
                    code: Vec::new(),
                })
            }
            (Some(Open::Double | Open::Document(_)), _) => {}
            (_, [b'"', ..]) => self.open.push(Open::Double),
            _ if is_quoted => {}
            (_, [b'$', b'\'', ..]) => return self.enter([Open::DollarSingle], 2),
            (_, [b'\'', ..]) => self.open.push(Open::Single),
            (Some(Open::Arithmetic), [b'(', ..]) => self.open.push(Open::Arithmetic),
            (Some(Open::Brace { .. } | Open::Arithmetic), _) => {}
            _ => return self.follow_command(before, rest),
        }
        1
    }

    /// The same, where the shell reads commands.
    fn follow_command(&mut self, before: &[u8], rest: &[u8]) -> usize {
        let starts_word = before.last().is_none_or(|&byte| ends_word(byte));
        let is_keyword = |keyword: &[u8]| {
            starts_word
                && text::split_at_first(rest, ends_word).0 == keyword
                && awaits_command(before)
        };
        match rest {
            [b'(', ..] => self.open.push(Open::Parenthesis),
            [b'#', ..] if starts_word => self.open.push(Open::Comment),
            [b'<', b'<', b'<', ..] => return 3,
            [b'<', b'<', word @ ..] => self.announced.push_back(Document::ended_by(word)),
            [b'\n', ..] => self.open.extend(self.announced.pop_front().map(Open::Document)),
            _ if is_keyword(b"case") => self.open.push(Open::Case),
            _ if is_keyword(b"esac") => drop(self.open.pop_if(|open| matches!(open, Open::Case))),
            _ => {}
        }
        1
    }

    fn enter(&mut self, opened: impl IntoIterator<Item = Open>, length: usize) -> usize {
        self.open.extend(opened);
        length
    }
}

impl Document {
    /// From what follows `<<`.
    fn ended_by(code: &[u8]) -> Document {
        let after_dash = code.strip_prefix(b"-");
        let code = text::trim_start(after_dash.unwrap_or(code));
        let word = match code {
            [quote @ (b'\'' | b'"'), rest @ ..] => &code[..rest.find_byte(*quote).unwrap_or(0) + 1],
            _ => text::split_at_first(code, ends_word).0,
        };
        let last_line: Vec<u8> = word.bytes().filter(|byte| !br#"'"\"#.contains(byte)).collect();
        Document { is_literal: last_line != word, strips_tabs: after_dash.is_some(), last_line }
    }

    fn ends_with(&self, code: &[u8]) -> bool {
        let line = code.rsplit_str("\n").next().unwrap_or_default();
        text::split_at_first(line, |byte| !(self.strips_tabs && byte == b'\t')).1 == self.last_line
    }
}

fn spell(byte: u8, open: Option<&Open>, code: &mut Vec<u8>) {
    match (open, byte) {
        (Some(Open::Single), b'\'') => code.extend(br"'\''"),
        (Some(Open::Comment), b'\n') => code.extend(b"\n#"),
        // Shells disagree on quotes and backslashes there.
        (Some(Open::Brace { is_quoted: true }), b'\'' | b'"' | b'}') => {
            code.extend(format!(r"$(printf '\{byte:o}')").bytes())
        }
        (Some(Open::DollarSingle), b'\'' | b'\\')
        | (Some(Open::Double | Open::Brace { is_quoted: true }), b'"' | b'\\' | b'$' | b'`')
        | (Some(Open::Document(Document { is_literal: false, .. })), b'\\' | b'$' | b'`') => {
            code.extend([b'\\', byte])
        }
        (Some(Open::Single | Open::DollarSingle | Open::Double | Open::Comment), _)
        | (Some(Open::Document(_) | Open::Brace { is_quoted: true }), _) => code.push(byte),
        (_, b'\n') => code.extend(b"'\n'"),
        _ if SPECIAL.contains(&byte) => code.extend([b'\\', byte]),
        _ => code.push(byte),
    }
}

fn escapes_in_backquotes(byte: u8, is_quoted: bool) -> bool {
    matches!(byte, b'\\' | b'$' | b'`') || is_quoted && byte == b'"'
}

fn ends_word(byte: u8) -> bool {
    text::is_blank(byte) || b";&|<>()".contains(&byte)
}

/// Whether a word after `code` is the first of a command.
fn awaits_command(code: &[u8]) -> bool {
    let code = code.trim_end_with(|blank| blank == ' ' || blank == '\t');
    let last_word = code.rsplit(|&byte| ends_word(byte)).next().unwrap_or_default();
    BEFORE_A_COMMAND.map(str::as_bytes).contains(&last_word)
}
