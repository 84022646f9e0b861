//! Splits a line into a command, its argument and its operand: `input.line`, `input.note`,
//! `input.info-meta`, `input.unknown-command`, `variables.trim`, `loop.syntax`, `include.edition`
//! and `bind.argument`.

use super::dialect::Dialect;
use crate::diagnostic::{Cause, Result};
use crate::text;

pub const NAMES: [&str; 11] =
    ["make", "done", "makp", "prev", "setv", "exec", "shim", "bind", "loop", "incl", "note"];

#[derive(Clone, Copy, Debug)]
pub struct Parts<'a> {
    pub name: &'a [u8],
    pub argument: &'a [u8],
    pub operand: &'a [u8],
}

impl<'a> Parts<'a> {
    pub fn of(line: &'a [u8]) -> Parts<'a> {
        let (name, rest) = text::split_word(line);
        let (argument, operand) = text::split_word(rest);
        Parts { name, argument, operand }
    }
}

/// `attributes`, `value`, `code` and `words` are the rest of the line, unsplit.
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
            b"info" | b"meta" if dialect.ignores_info_and_meta() => Command::Comment,
            b"make" => Command::Make { target: argument, attributes: operand },
            b"done" => Command::Done { target: argument, attributes: operand },
            b"makp" => Command::Makp { target: argument, attributes: operand },
            b"prev" => Command::Prev { target: argument, attributes: operand },
            b"setv" => Command::Setv { name: argument, value: text::trim(operand) },
            b"exec" => Command::Exec { code: operand },
            b"shim" => Command::Shim { code: operand },
            b"bind" => match argument.strip_prefix(b"-l") {
                Some(library) => Command::Bind { library, attributes: operand },
                None => return Err(Cause::BadLibraryName.about(argument).into()),
            },
            b"loop" if operand.is_empty() => return syntax_error(),
            b"loop" => Command::Loop { variable: argument, words: operand },
            b"incl" if dialect.has_incl() => {
                if argument.is_empty() || !operand.is_empty() {
                    return syntax_error();
                }
                Command::Incl { file: argument }
            }
            _ if name.len() == 4 && name.iter().all(u8::is_ascii_lowercase) => {
                return Err(Cause::UnknownCommand.about(name).into());
            }
            _ => return Err(Cause::NotACommandName.about(name).into()),
        })
    }
}
