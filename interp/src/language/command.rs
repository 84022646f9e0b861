//! Splits a line into its parts, and recognizes its command.

use mamake_common::text;

use super::dialect::Dialect;
use crate::diagnostic::{Cause, Result};

pub const NAMES: [&str; 11] =
    ["make", "done", "makp", "prev", "setv", "exec", "shim", "bind", "loop", "incl", "note"];

#[derive(Clone, Copy, Debug)]
pub struct Parts<'a> {
    pub name: &'a [u8],
    pub argument: &'a [u8],
    pub operand: &'a [u8],
}

impl<'a> Parts<'a> {
    /// `input.line`: a line has three parts: a command name, an argument and an operand. The argument
    /// is one word, and the operand is the rest of the line.
    pub fn of(line: &'a [u8]) -> Parts<'a> {
        let (name, rest) = text::split_word(line);
        let (argument, operand) = text::split_word(rest);
        Parts { name, argument, operand }
    }
}

/// The fields `attributes`, `value`, `code` and `words` hold the whole operand, not split into words.
#[derive(Debug)]
pub enum Command<'a> {
    Comment,
    Make { target: &'a [u8], attributes: &'a [u8] },
    Done { target: &'a [u8], attributes: &'a [u8] },
    Makp { target: &'a [u8], attributes: &'a [u8] },
    Prev { target: &'a [u8], attributes: &'a [u8] },
    Setv { name: &'a [u8], value: &'a [u8] },
    Exec { code: &'a [u8] },
    Shim { code: &'a [u8] },
    Bind { library: &'a [u8], attributes: &'a [u8] },
    Loop { variable: &'a [u8], words: &'a [u8] },
    Incl { file: &'a [u8] },
}

impl<'a> Command<'a> {
    pub fn parse(parts: Parts<'a>, dialect: Dialect) -> Result<Command<'a>> {
        let Parts { name, argument, operand } = parts;
        let syntax_error = || Err(Cause::SyntaxError.about(name).into());
        Ok(match name {
            b"note" => Command::Comment,
            // `input.info-meta`: `info` and `meta` are comments at level 0, and unknown commands at
            // the other levels.
            b"info" | b"meta" if dialect.ignores_info_and_meta() => Command::Comment,
            b"make" => Command::Make { target: argument, attributes: operand },
            b"done" => Command::Done { target: argument, attributes: operand },
            b"makp" => Command::Makp { target: argument, attributes: operand },
            b"prev" => Command::Prev { target: argument, attributes: operand },
            // `variables.trim`: blanks around the value are stripped.
            b"setv" => Command::Setv { name: argument, value: text::trim(operand) },
            b"exec" => Command::Exec { code: operand },
            b"shim" => Command::Shim { code: operand },
            // `bind.argument`: the argument must be `-lNAME`.
            b"bind" => match argument.strip_prefix(b"-l") {
                Some(library) => Command::Bind { library, attributes: operand },
                None => return Err(Cause::BadLibraryName.about(argument).into()),
            },
            // `loop.syntax`: a loop needs at least one word.
            b"loop" if operand.is_empty() => return syntax_error(),
            b"loop" => Command::Loop { variable: argument, words: operand },
            // `include.edition`: the oldest edition has no `incl` command.
            b"incl" if dialect.has_incl() => {
                if argument.is_empty() || !operand.is_empty() {
                    return syntax_error();
                }
                Command::Incl { file: argument }
            }
            // `input.unknown-command`: the message depends on whether the word looks like a command.
            _ if name.len() == 4 && name.iter().all(u8::is_ascii_lowercase) => {
                return Err(Cause::UnknownCommand.about(name).into());
            }
            _ => return Err(Cause::NotACommandName.about(name).into()),
        })
    }
}
