//! What follows an error on a terminal: the offending line, and what might mend it.

use std::io::{self, IsTerminal};

use bstr::ByteSlice;

use crate::diagnostic::{Cause, Diagnostic, Location};
use crate::language::command;
use crate::language::dialect::{Dialect, Tolerance, UnknownPrev};
use crate::language::input::Source;
use crate::text;

const ATTRIBUTES: [&str; 4] = ["dontcare", "ignore", "notrace", "virtual"];

/// Empty off a terminal, where programs read the output and expect the original's.
pub fn for_error(error: &Diagnostic) -> String {
    if !io::stderr().is_terminal() {
        return String::new();
    }
    let quotation =
        error.location.as_ref().and_then(|at| Some(format!("{:>6} | {}\n", at.line, line_at(at)?)));
    let subject = error.subject.as_deref().unwrap_or_default().to_str_lossy();
    let hint = hint(&error.cause, &subject).map(|hint| format!("  hint: {hint}\n"));
    quotation.into_iter().chain(hint).collect()
}

/// Read again, so that no line has to be kept for the sake of an error.
fn line_at(location: &Location) -> Option<String> {
    const MOST_SHOWN: usize = 200;
    let file = Some(&*location.file)
        .filter(|file| text::path(file).is_file() && !file.starts_with(b"/dev/"))?;
    let (mut source, mut line) = (Source::open(file).ok()?, Vec::new());
    while source.location.line < location.line {
        source.read_line(&mut line).ok().filter(|&has_line| has_line)?;
    }
    let harmless = |character: char| if character.is_control() { ' ' } else { character };
    Some(text::trim(&line).chars().take(MOST_SHOWN).map(harmless).collect())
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
        (Cause::AlreadyMade | Cause::BeingMade, _) => {
            up_to(|dialect| dialect.repeated_rules() != Tolerance::Refuse)
        }
        (Cause::MakpAlreadyMade, _) => Some("refer to a known rule with 'prev'".to_owned()),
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

fn nearest(word: &str, known: &[&str]) -> Option<String> {
    let word: String = word.chars().take(20).flat_map(char::to_lowercase).collect();
    let distances = known.iter().map(|name| (strsim::osa_distance(&word, name), name));
    let (_, name) =
        distances.filter(|(distance, _)| *distance <= 2).min_by_key(|(distance, _)| *distance)?;
    Some(format!("did you mean '{name}'?"))
}
