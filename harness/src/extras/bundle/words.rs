//! Quotes arbitrary bytes as shell code in plain ASCII. The shell expands nothing in the result except
//! the variables that stand for the placeholders of a case.

use anyhow::Result;
use bstr::ByteSlice;

use crate::conformance::case::split;
use crate::conformance::case::template::{Piece, Template};

/// The size at which text is split into several shell words. Each word becomes an argument of
/// `printf`, and the system limits the size of an argument if `printf` is not a shell built-in.
const MAX_WORD_BYTES: usize = 20_000;
/// These bytes enclose the name of each shell variable that replaces a placeholder such as
/// `{{root}}`. They let us tell the name from literal text, even after the text has been split into
/// words.
const MARK: &[u8] = b"\xFF\xFE\xFD";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// The text is the content of a file.
    Content,
    /// The text is a pattern for `helper.c`. In a pattern, the byte pair `00 00` is a wildcard, and
    /// the pair `00 01` stands for a NUL.
    Pattern,
}

fn is_plain(byte: &u8) -> bool {
    matches!(byte, b' '..=b'~' | b'\n' | b'\t')
}

/// Quotes `text` as one shell word. `text` must not contain a NUL.
pub fn word(text: &[u8]) -> String {
    if !text.is_empty()
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"+,-./:=@_".contains(byte))
    {
        return text.to_str_lossy().into();
    }
    let mut word = String::new();
    for run in text.chunk_by(|one, next| is_plain(one) == is_plain(next)) {
        if is_plain(&run[0]) {
            word += &format!("'{}'", run.to_str_lossy().replace('\'', r"'\''"));
        } else {
            let escapes: String = run.iter().map(|byte| format!("\\{byte:03o}")).collect();
            word += &format!("\"$(printf '{escapes}')\"");
        }
    }
    if word.is_empty() { "''".to_owned() } else { word }
}

/// Escapes every byte that is not printable ASCII as `\xNN`. `helper.c` escapes the actual results of
/// a failing step in the same way.
pub fn ascii(text: &str) -> String {
    let spell = |byte: u8| match byte {
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    text.bytes().map(spell).collect()
}

/// Returns the name of the shell variable that holds the value of the placeholder `piece`.
fn variable(piece: &Piece) -> Option<&'static str> {
    match piece {
        Piece::Strict => Some("strict"),
        Piece::Level => Some("level"),
        Piece::Root => Some("root"),
        Piece::SearchPath => Some("search_path"),
        _ => None,
    }
}

/// Joins `pieces` into one text. A placeholder whose value the bundle keeps in a shell variable, such
/// as `{{root}}`, becomes the name of that variable between two `MARK`s. `round` is the number of the
/// current repetition inside a `{{repeat}}`.
fn marked(pieces: &[Piece], round: usize) -> Vec<u8> {
    bstr::concat(pieces.iter().map(|piece| match piece {
        Piece::Text(text) => text.clone(),
        Piece::Any => b"{{any}}".to_vec(),
        Piece::Counter => round.to_string().into_bytes(),
        Piece::Repeat(count, body) => bstr::concat((1..=*count).map(|round| marked(body, round))),
        _ => [MARK, variable(piece).unwrap_or_default().as_bytes(), MARK].concat(),
    }))
}

/// Turns `marked`, a text in which the names of shell variables are enclosed in `MARK`s, into one
/// shell word. Each name becomes `"$name"`. `quote` quotes the literal text between the names.
fn word_with_variables(marked: &[u8], quote: impl Fn(&[u8]) -> String) -> String {
    let mut word = String::new();
    // Literal text and names of variables alternate between the marks.
    for (index, part) in marked.split_str(MARK).enumerate() {
        if part.is_empty() {
            continue;
        }
        if index % 2 == 0 {
            word += &quote(part);
        } else {
            word += &format!("\"${}\"", part.as_bstr());
        }
    }
    if word.is_empty() { "''".to_owned() } else { word }
}

pub fn template_word(template: &Template) -> String {
    word_with_variables(&marked(template.pieces(), 0), word)
}

/// Returns a shell word whose value is the text of `template`, in the notation of a profile's `[pins]`
/// table. That notation writes unprintable bytes as `\xNN`, and keeps `{{root}}` as literal text.
pub fn shown_word(template: &Template) -> String {
    let text = marked(template.pieces(), 0).replace([MARK, b"root", MARK].concat(), "{{root}}");
    word_with_variables(&text, |part| word(ascii(&crate::support::text::visible(part)).as_bytes()))
}

pub fn arguments(template: &Template) -> Result<Vec<String>> {
    let words = split(&marked(template.pieces(), 0))?;
    Ok(words.iter().map(|marked| word_with_variables(marked, word)).collect())
}

/// Returns the shell commands that append `pieces` to a file. That file is the one which the bundle's
/// script has opened last with `begin_text`. A `{{repeat}}` is expanded only when the bundle runs,
/// which keeps the bundle small.
pub fn text_commands(pieces: &[Piece], purpose: Purpose) -> Vec<String> {
    let is_repeat = |piece: &Piece| matches!(piece, Piece::Repeat(..));
    let mut commands = Vec::new();
    for run in pieces.chunk_by(|one, next| !is_repeat(one) && !is_repeat(next)) {
        if let [Piece::Repeat(count, body)] = run {
            commands.push(format!("repeat {count} {}", parts(body, purpose).join(" ")));
            continue;
        }
        let mut said = String::new();
        for part in parts(run, purpose) {
            match part.strip_prefix('=') {
                Some(word) if said.len() < MAX_WORD_BYTES => said += word,
                word => {
                    if !said.is_empty() {
                        commands.push(format!("say {said}"));
                    }
                    if word.is_none() {
                        commands.push(format!("repeat 1 {part}"));
                    }
                    said = word.unwrap_or_default().to_owned();
                }
            }
        }
        if !said.is_empty() {
            commands.push(format!("say {said}"));
        }
    }
    commands
}

/// Encodes `pieces` as arguments for the command `repeat` of `helper.c`. An argument is `=TEXT` for
/// literal text, `n` for the number of the current repetition, or bytes in hexadecimal.
fn parts(pieces: &[Piece], purpose: Purpose) -> Vec<String> {
    let hexadecimal = |byte: &u8| match (byte, purpose) {
        (0, Purpose::Pattern) => "0001".to_owned(),
        _ => format!("{byte:02x}"),
    };
    let of_text = |text: &[u8]| -> Vec<String> {
        let runs = text.chunk_by(|one, next| is_plain(one) == is_plain(next));
        let spell = |run: &[u8]| {
            if is_plain(&run[0]) {
                format!("={}", word(run))
            } else {
                run.iter().map(hexadecimal).collect()
            }
        };
        runs.flat_map(|run| run.chunks(MAX_WORD_BYTES)).map(spell).collect()
    };
    let of_piece = |piece: &Piece| match piece {
        Piece::Text(text) => of_text(text),
        Piece::Any if purpose == Purpose::Pattern => vec!["0000".to_owned()],
        Piece::Any => of_text(b"{{any}}"),
        Piece::Counter => vec!["n".to_owned()],
        _ => Vec::from_iter(variable(piece).map(|name| format!("=\"${name}\""))),
    };
    pieces.iter().flat_map(of_piece).collect()
}
