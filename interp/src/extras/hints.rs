//! The text that follows an error on a terminal: the line with the error, and a hint on how to fix it.

use std::io::{self, IsTerminal};

use bstr::ByteSlice;
use mamake_common::text;

use super::lost_done::{self, Unclosed};
use crate::diagnostic::{Cause, Diagnostic, Location};
use crate::language::command;
use crate::language::dialect::{Dialect, Tolerance, UnknownPrev};
use crate::language::input::Source;

const ATTRIBUTES: [&str; 4] = ["dontcare", "ignore", "notrace", "virtual"];

/// Returns the text to print after `error`. The text is empty unless standard error is a terminal,
/// because programs that read the output expect it to match the output of the original `mamake`.
pub fn for_error(error: &Diagnostic) -> String {
    if !io::stderr().is_terminal() {
        return String::new();
    }
    let lines = error.location.as_ref().and_then(lines_of).unwrap_or_default();
    let number = error.location.as_ref().map_or(0, |at| at.line);
    let line = number.checked_sub(1).and_then(|index| lines.get(index));
    let quotation = line.map(|line| format!("{number:>6} | {}\n", printable(text::trim(line))));
    let subject = error.subject.as_deref().unwrap_or_default();
    let hint = hint_about_other_line(error, &lines, number)
        .or_else(|| hint(&error.cause, &subject.to_str_lossy()));
    quotation.into_iter().chain(hint.map(|hint| format!("  hint: {hint}\n"))).collect()
}

/// Reads the lines of the file that `location` refers to. The file is read again after an error, so
/// that a normal run need not keep its lines in memory. Long lines are truncated.
fn lines_of(location: &Location) -> Option<Vec<Vec<u8>>> {
    const MAX_BYTES: usize = 1000;
    let file = &*location.file;
    if !text::path(file).is_file() || file.starts_with(b"/dev/") {
        return None;
    }
    let mut source = Source::open(file).ok()?;
    let mut line: Vec<u8> = Vec::new();
    let mut lines: Vec<Vec<u8>> = Vec::new();
    while source.read_line(&mut line).unwrap_or(false) {
        lines.push(line[..line.len().min(MAX_BYTES)].to_vec());
    }
    Some(lines)
}

fn printable(text: &[u8]) -> String {
    const MAX_SHOWN: usize = 200;
    let blanked = |character: char| if character.is_control() { ' ' } else { character };
    text.chars().take(MAX_SHOWN).map(blanked).collect()
}

/// Returns a hint if the error is reported in line `number`, but its real cause is in another line.
fn hint_about_other_line(error: &Diagnostic, lines: &[Vec<u8>], number: usize) -> Option<String> {
    let made_at = |at: &Location| format!("it was made at {}:{}", printable(&at.file), at.line);
    match &error.cause {
        Cause::AlreadyMade(at) | Cause::MakpAlreadyMade(at) => {
            Some(format!("{}; refer to it with 'prev'", made_at(at)))
        }
        Cause::NotMade | Cause::MissingPrerequisite => {
            let written: Vec<&[u8]> = text::words(lines.get(number.checked_sub(1)?)?).collect();
            let [b"prev", written, ..] = written[..] else { return None };
            let makes_it = |line: &Vec<u8>| match text::words(line).collect::<Vec<&[u8]>>()[..] {
                [b"make" | b"makp", name, ..] => {
                    name == written || Some(name) == error.subject.as_deref()
                }
                _ => false,
            };
            let later = number + 1 + lines[number..].iter().position(makes_it)?;
            Some(format!("its rule comes later, at line {later}; move that above this line"))
        }
        Cause::MissingDone
        | Cause::MismatchedDone
        | Cause::BeingMade
        | Cause::MakpBeingMade
        | Cause::LoopLeavesFile
        | Cause::SyntaxError => {
            let Unclosed { opened_at, ended_by } = lost_done::find(lines)?;
            Some(format!(
                "line {ended_by} is indented as if the block of line {opened_at} had ended; is its 'done' lost?"
            ))
        }
        _ => None,
    }
}

fn hint(cause: &Cause, subject: &str) -> Option<String> {
    let up_to = |allows: fn(Dialect) -> bool| {
        Dialect::highest_level_where(allows)
            .map(|level| format!("this is allowed up to strict level {level}"))
    };
    match (cause, subject) {
        (Cause::UnknownCommand, "info" | "meta") => {
            up_to(Dialect::ignores_info_and_meta).map(|hint| hint + "; use 'note'")
        }
        (Cause::UnknownCommand, "incl") => {
            Some("edition 2024-07 lacks it; see --edition".to_owned())
        }
        (Cause::NotACommandName, _) if subject.starts_with('#') => {
            Some("a comment begins with 'note'".to_owned())
        }
        (Cause::UnknownCommand | Cause::NotACommandName, _) => nearest(subject, &command::NAMES),
        (Cause::UnknownAttribute, "implicit") => {
            up_to(Dialect::allows_implicit_attribute).map(|hint| hint + "; use 'dontcare'")
        }
        (Cause::UnknownAttribute, "archive" | "generated" | "joint")
        | (Cause::AttributesOnDone, _) => {
            up_to(|dialect| dialect.obsolete_attributes() != Tolerance::Refuse)
        }
        (Cause::UnknownAttribute, _) => nearest(subject, &ATTRIBUTES),
        (Cause::AttributesOnPrev, _) => up_to(Dialect::ignores_attributes_on_prev),
        (Cause::BeingMade, _) => up_to(|dialect| dialect.repeated_rules() != Tolerance::Refuse),
        (Cause::NotMade, _) => {
            up_to(|dialect| !matches!(dialect.unknown_prev(), UnknownPrev::Refuse))
                .map(|hint| hint + "; declare a source with 'makp'")
        }
        (Cause::UndefinedVariable, _) => {
            Some("define it with 'setv' first, or write %{NAME-} if it may be missing".to_owned())
        }
        (Cause::MissingPrerequisite, _) => {
            Some("there is no such file, and no action makes it; 'dontcare' allows that".to_owned())
        }
        (Cause::MissingDone, _) => {
            Some("each 'make' and 'loop' needs a 'done' of its own".to_owned())
        }
        (Cause::TargetNotGenerated, _) => {
            Some("a rule that makes no file needs 'virtual' or 'dontcare'".to_owned())
        }
        _ => None,
    }
}

/// Suggests the name in `known` of which `word` may be a misspelling.
fn nearest(word: &str, known: &[&str]) -> Option<String> {
    let word: String = word.chars().take(20).flat_map(char::to_lowercase).collect();
    let distances = known.iter().map(|name| (strsim::osa_distance(&word, name), name));
    let (_, name) =
        distances.filter(|(distance, _)| *distance <= 2).min_by_key(|(distance, _)| *distance)?;
    Some(format!("did you mean '{name}'?"))
}
