//! Text as shell code in plain ASCII, in which only the placeholders mean anything.

use anyhow::Result;
use bstr::ByteSlice;

use crate::conformance::case::split;
use crate::conformance::case::template::{Piece, Template};

/// Where `printf` is no built-in, its arguments are limited.
const LONGEST_WORD: usize = 20_000;
/// While arguments are split, a variable is known by its name between two of these.
const MARK: &[u8] = b"\xFF\xFE\xFD";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Content,
    /// For the helper, to which the bytes 0 0 are a wildcard and 0 1 a NUL.
    Pattern,
}

fn is_plain(byte: &u8) -> bool {
    matches!(byte, b' '..=b'~' | b'\n' | b'\t')
}

/// `text` must have no NUL.
pub fn word(text: &[u8]) -> String {
    if !text.is_empty()
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"+,-./:=@_".contains(byte))
    {
        return text.to_str_lossy().into();
    }
    let runs =
        text.chunk_by(|one, next| is_plain(one) == is_plain(next)).map(|run| {
            match is_plain(&run[0]) {
                true => format!("'{}'", run.to_str_lossy().replace('\'', r"'\''")),
                false => format!(
                    "\"$(printf '{}')\"",
                    String::from_iter(run.iter().map(|byte| format!("\\{byte:03o}")))
                ),
            }
        });
    Some(runs.collect::<String>()).filter(|word| !word.is_empty()).unwrap_or("''".to_owned())
}

/// On one line, as the helper shows a fact.
pub fn ascii(text: &str) -> String {
    let spell = |byte: u8| match byte {
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    text.bytes().map(spell).collect()
}

/// The variable of the script that stands for `piece`.
fn variable(piece: &Piece) -> Option<&'static str> {
    match piece {
        Piece::Strict => Some("strict"),
        Piece::Level => Some("level"),
        Piece::Root => Some("root"),
        Piece::SearchPath => Some("search_path"),
        _ => None,
    }
}

fn marked(pieces: &[Piece], round: usize) -> Vec<u8> {
    bstr::concat(pieces.iter().map(|piece| match piece {
        Piece::Text(text) => text.clone(),
        Piece::Any => b"{{any}}".to_vec(),
        Piece::Counter => round.to_string().into_bytes(),
        Piece::Repeat(count, body) => bstr::concat((1..=*count).map(|round| marked(body, round))),
        _ => [MARK, variable(piece).unwrap_or_default().as_bytes(), MARK].concat(),
    }))
}

/// `spell` words the text between the variables.
fn word_with_variables(marked: &[u8], spell: impl Fn(&[u8]) -> String) -> String {
    let parts = marked.split_str(MARK).enumerate().filter(|(_, part)| !part.is_empty());
    let parts =
        parts.map(
            |(index, part)| {
                if index % 2 == 0 { spell(part) } else { format!("\"${}\"", part.as_bstr()) }
            },
        );
    Some(parts.collect::<String>()).filter(|word| !word.is_empty()).unwrap_or("''".to_owned())
}

pub fn template_word(template: &Template) -> String {
    word_with_variables(&marked(template.pieces(), 0), word)
}

/// As a pin spells it.
pub fn shown_word(template: &Template) -> String {
    let text = marked(template.pieces(), 0).replace([MARK, b"root", MARK].concat(), "{{root}}");
    word_with_variables(&text, |part| word(ascii(&crate::support::text::visible(part)).as_bytes()))
}

pub fn arguments(template: &Template) -> Result<Vec<String>> {
    let words = split(&marked(template.pieces(), 0))?;
    Ok(words.iter().map(|marked| word_with_variables(marked, word)).collect())
}

/// The commands that add `pieces` to the text that was begun last. What is huge is made only then.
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
                Some(word) if said.len() < LONGEST_WORD => said += word,
                word => {
                    commands.extend((!said.is_empty()).then(|| format!("say {said}")));
                    commands.extend(word.is_none().then(|| format!("repeat 1 {part}")));
                    said = word.unwrap_or_default().to_owned();
                }
            }
        }
        commands.extend((!said.is_empty()).then(|| format!("say {said}")));
    }
    commands
}

/// As the helper's `repeat` takes them: `=TEXT`, `n` for the round, or bytes in hexadecimal.
fn parts(pieces: &[Piece], purpose: Purpose) -> Vec<String> {
    let hexadecimal = |byte: &u8| match (byte, purpose) {
        (0, Purpose::Pattern) => "0001".to_owned(),
        _ => format!("{byte:02x}"),
    };
    let of_text = |text: &[u8]| -> Vec<String> {
        let runs = text.chunk_by(|one, next| is_plain(one) == is_plain(next));
        let spell = |run: &[u8]| match is_plain(&run[0]) {
            true => format!("={}", word(run)),
            false => run.iter().map(hexadecimal).collect(),
        };
        runs.flat_map(|run| run.chunks(LONGEST_WORD)).map(spell).collect()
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
