//! Inserts a path into shell code so that the shell reads it as literal text.
//!
//! The right escaping depends on the context: the quotes, substitutions and here-documents that are
//! open at that point. `Quoting` scans the code before the path to find that context.

use std::collections::VecDeque;

use bstr::ByteSlice;
use mamake_common::text;

/// The bytes that separate words or are shell syntax outside quotes.
const SPECIAL: &[u8] = b" \t\n'\"\\$`;&|<>()*?[]{}";
const BEFORE_A_COMMAND: [&str; 9] = ["", "!", "{", "do", "elif", "else", "if", "then", "while"];

/// A construct of the shell that has been opened and not yet closed.
#[derive(Debug)]
enum Context {
    /// `(` or `$(`
    Parenthesis,
    /// One of the two parentheses of `$((`. Inside them, `<<` is a shift and not a here-document.
    Arithmetic,
    /// Between `case` and `esac`, where a `)` ends a pattern.
    Case,
    /// `${`. The field says whether it stands inside double quotes or a here-document.
    Brace {
        is_quoted: bool,
    },
    Single,
    /// `$'`
    DollarSingle,
    Double,
    Comment,
    HereDocument(HereDocument),
    /// Inside backquotes, the shell removes one layer of backslashes and then parses the result as code.
    /// `code` is that result so far, and `inner` scans it.
    Backquote {
        is_quoted: bool,
        inner: Box<Quoting>,
        code: Vec<u8>,
    },
}

#[derive(Debug)]
struct HereDocument {
    delimiter: Vec<u8>,
    strips_tabs: bool,
    is_literal: bool,
}

/// Tracks which quotes, substitutions and here-documents are open at the end of a buffer of shell
/// code, while the buffer grows.
#[derive(Debug, Default)]
pub struct Quoting {
    /// The quotes and other shell constructs that are still open, the innermost last.
    open: Vec<Context>,
    /// The here-documents whose `<<` has been seen, and whose text begins after the current line.
    pending_documents: VecDeque<HereDocument>,
    start: usize,
    /// The offset in the buffer up to which the code has been scanned.
    scanned: usize,
}

impl Quoting {
    /// Returns a tracker for code that will begin at the offset `start` of its buffer.
    pub fn starting_at(start: usize) -> Quoting {
        Quoting { start, scanned: start, ..Quoting::default() }
    }

    /// `viewpath.text`: appends `path` to `code`. The path is escaped to suit any quotes or
    /// here-document that are open at the end of `code`. An ordinary path is appended as it is.
    pub fn append(&mut self, path: &[u8], code: &mut Vec<u8>) {
        if path.find_byteset(SPECIAL).is_none() {
            code.extend(path);
            return;
        }
        while self.scanned < code.len() {
            let (before, rest) = code[self.start..].split_at(self.scanned - self.start);
            self.scanned += self.scan(before, rest);
        }
        match self.open.last_mut() {
            Some(Context::Backquote { is_quoted, inner, code: inner_code }) => {
                let length = inner_code.len();
                inner.append(path, inner_code);
                for &byte in &inner_code[length..] {
                    if escapes_in_backquotes(byte, *is_quoted) {
                        code.push(b'\\');
                    }
                    code.push(byte);
                }
                self.scanned = code.len();
            }
            open => {
                for &byte in path {
                    escape(byte, open.as_deref(), code);
                }
            }
        }
    }

    /// Updates the context for the token at the start of `rest`, and returns how many bytes it has
    /// consumed. `before` is the code that precedes `rest`.
    fn scan(&mut self, before: &[u8], rest: &[u8]) -> usize {
        let open = self.open.last_mut();
        let is_quoted = matches!(
            open,
            Some(Context::Double | Context::HereDocument(_) | Context::Brace { is_quoted: true })
        );
        match (open, rest) {
            (Some(Context::Single | Context::DollarSingle), [b'\'', ..])
            | (Some(Context::Double), [b'"', ..])
            | (Some(Context::Brace { .. }), [b'}', ..])
            | (Some(Context::Backquote { .. }), [b'`', ..])
            | (Some(Context::Parenthesis | Context::Arithmetic), [b')', ..]) => {
                drop(self.open.pop())
            }
            (Some(Context::Comment), [b'\n', ..]) => return self.leave_before_newline(),
            (Some(Context::HereDocument(document)), [b'\n', ..]) if document.ends_with(before) => {
                return self.leave_before_newline();
            }
            (Some(Context::Backquote { is_quoted, code, .. }), [first, ..]) => match *rest {
                [b'\\', byte, ..] if escapes_in_backquotes(byte, *is_quoted) => {
                    code.push(byte);
                    return 2;
                }
                _ => code.push(*first),
            },
            (Some(Context::Single | Context::Comment), _)
            | (Some(Context::HereDocument(HereDocument { is_literal: true, .. })), _) => {}
            (_, [b'\\', ..]) => return 2,
            (Some(Context::DollarSingle), _) => {}
            (_, [b'$', b'(', b'(', ..]) => {
                return self.enter([Context::Arithmetic, Context::Arithmetic], 3);
            }
            (_, [b'$', b'(', ..]) => return self.enter([Context::Parenthesis], 2),
            (_, [b'$', b'{', ..]) => return self.enter([Context::Brace { is_quoted }], 2),
            (_, [b'$', b'$', ..]) => return 2,
            (open, [b'`', ..]) => {
                let is_quoted = is_quoted && !matches!(open, Some(Context::HereDocument(_)));
                self.open.push(Context::Backquote {
                    is_quoted,
                    inner: Box::default(),
                    code: Vec::new(),
                })
            }
            (Some(Context::Double | Context::HereDocument(_)), _) => {}
            (_, [b'"', ..]) => self.open.push(Context::Double),
            _ if is_quoted => {}
            (_, [b'$', b'\'', ..]) => return self.enter([Context::DollarSingle], 2),
            (_, [b'\'', ..]) => self.open.push(Context::Single),
            (Some(Context::Arithmetic), [b'(', ..]) => self.open.push(Context::Arithmetic),
            (Some(Context::Brace { .. } | Context::Arithmetic), _) => {}
            _ => return self.scan_command(before, rest),
        }
        1
    }

    /// Scans one token like `scan`, but for code outside quotes, where the shell reads commands.
    fn scan_command(&mut self, before: &[u8], rest: &[u8]) -> usize {
        let starts_word = before.last().is_none_or(|&byte| ends_word(byte));
        let is_keyword = |keyword: &[u8]| {
            starts_word
                && text::split_at_first(rest, ends_word).0 == keyword
                && is_before_command(before)
        };
        match rest {
            [b'(', ..] => self.open.push(Context::Parenthesis),
            [b'#', ..] if starts_word => self.open.push(Context::Comment),
            [b'<', b'<', b'<', ..] => return 3,
            [b'<', b'<', word @ ..] => {
                self.pending_documents.push_back(HereDocument::ended_by(word))
            }
            [b'\n', ..] => {
                self.open.extend(self.pending_documents.pop_front().map(Context::HereDocument))
            }
            _ if is_keyword(b"case") => self.open.push(Context::Case),
            _ if is_keyword(b"esac") => {
                drop(self.open.pop_if(|open| matches!(open, Context::Case)))
            }
            _ => {}
        }
        1
    }

    /// Closes the innermost construct, such as a comment, at the newline that ends it. Returns 0 as
    /// the number of bytes consumed, so that the newline is scanned again for the enclosing construct.
    fn leave_before_newline(&mut self) -> usize {
        self.open.pop();
        0
    }

    /// Records that a token, such as `$(`, has opened the constructs in `opened`. Returns `length`,
    /// which is the token's size in bytes.
    fn enter(&mut self, opened: impl IntoIterator<Item = Context>, length: usize) -> usize {
        self.open.extend(opened);
        length
    }
}

impl HereDocument {
    /// Parses the delimiter of a here-document from the `code` that follows `<<`.
    fn ended_by(code: &[u8]) -> HereDocument {
        let after_dash = code.strip_prefix(b"-");
        let code = text::trim_start(after_dash.unwrap_or(code));
        let word = match code {
            [quote @ (b'\'' | b'"'), rest @ ..] => &code[..rest.find_byte(*quote).unwrap_or(0) + 1],
            _ => text::split_at_first(code, ends_word).0,
        };
        let delimiter: Vec<u8> = word.bytes().filter(|byte| !br#"'"\"#.contains(byte)).collect();
        HereDocument { is_literal: delimiter != word, strips_tabs: after_dash.is_some(), delimiter }
    }

    /// Whether the last line of `code` is the delimiter that ends this here-document.
    fn ends_with(&self, code: &[u8]) -> bool {
        let line = code.rsplit_str("\n").next().unwrap_or_default();
        text::split_at_first(line, |byte| !(self.strips_tabs && byte == b'\t')).1 == self.delimiter
    }
}

/// Appends one byte of a path to `code`, escaped for the innermost context `open`.
fn escape(byte: u8, open: Option<&Context>, code: &mut Vec<u8>) {
    match (open, byte) {
        (Some(Context::Single), b'\'') => code.extend(br"'\''"),
        (Some(Context::Comment), b'\n') => code.extend(b"\n#"),
        // Shells disagree about what quotes and backslashes mean inside `"${...}"`. So produce the
        // byte with a `printf` command instead of escaping it.
        (Some(Context::Brace { is_quoted: true }), b'\'' | b'"' | b'}') => {
            code.extend(format!(r"$(printf '\{byte:o}')").bytes())
        }
        (Some(Context::DollarSingle), b'\'' | b'\\')
        | (
            Some(Context::Double | Context::Brace { is_quoted: true }),
            b'"' | b'\\' | b'$' | b'`',
        )
        | (
            Some(Context::HereDocument(HereDocument { is_literal: false, .. })),
            b'\\' | b'$' | b'`',
        ) => code.extend([b'\\', byte]),
        (Some(Context::Single | Context::DollarSingle | Context::Double | Context::Comment), _)
        | (Some(Context::HereDocument(_) | Context::Brace { is_quoted: true }), _) => {
            code.push(byte)
        }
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

/// Whether a word that follows `code` would be the first word of a command.
fn is_before_command(code: &[u8]) -> bool {
    let code = code.trim_end_with(|blank| blank == ' ' || blank == '\t');
    let last_word = code.rsplit(|&byte| ends_word(byte)).next().unwrap_or_default();
    BEFORE_A_COMMAND.map(str::as_bytes).contains(&last_word)
}
