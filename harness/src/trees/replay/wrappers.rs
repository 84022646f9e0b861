//! Tells what an implementation may wrap around an action's code from text that it has added to it.
//!
//! `actions.xtrace` says that only the shim and the action's own code are traced. So a command
//! between `set -x` and the code, or after the code, has become part of the action. It is taken for
//! a wrapper all the same if every action has such a command, or every background action.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use bstr::ByteSlice;

/// An action traces some code, and a script reference or a link test does not. The command for a
/// leaf does, but begins with a variable that `recursion.command` prescribes.
pub fn looks_like_action(script: &[u8]) -> bool {
    let traced = traced_commands(script);
    traced.first().is_some_and(|first| !first.starts_with(b"$MAMAKE_DEBUG_PREFIX "))
}

/// `script` from the line after its first `set -x`, or all of it if it has none.
pub fn without_prelude(script: &[u8]) -> &[u8] {
    let mut length = 0;
    for line in script.lines_with_terminator() {
        length += line.len();
        if commands(line).any(starts_tracing) {
            return &script[length..];
        }
    }
    script
}

/// The first words of the commands that are traced with `code`, but are no part of it.
pub fn surplus_commands(script: &[u8], code: Range<usize>) -> HashSet<Vec<u8>> {
    let before = traced_commands(&script[..code.start]);
    let after = commands(&script[code.end..]).filter(|command| !is_plumbing(command));
    // A counter or a process id may differ from one action to the next.
    let name = |command: &[u8]| -> Vec<u8> {
        let word = command.fields_with(char::is_whitespace).next().unwrap_or_default();
        word.iter().copied().filter(|byte| !byte.is_ascii_digit()).collect()
    };
    before.into_iter().chain(after).map(name).collect()
}

/// The surplus commands that an implementation has shown to be its wrapper.
#[derive(Default)]
pub struct Wrapper(HashSet<Vec<u8>>);

impl Wrapper {
    /// Takes the surplus commands of each action of a group. What they all have is a wrapper.
    pub fn learn<'a>(&mut self, group: impl Iterator<Item = &'a HashSet<Vec<u8>>>) {
        let (mut size, mut counts): (usize, HashMap<&Vec<u8>, usize>) = (0, HashMap::new());
        for surplus in group {
            size += 1;
            surplus.iter().for_each(|command| *counts.entry(command).or_default() += 1);
        }
        let common = counts.into_iter().filter(|&(_, count)| count == size && size > 1);
        self.0.extend(common.map(|(command, _)| command.clone()));
    }

    pub fn explains(&self, surplus: &HashSet<Vec<u8>>) -> bool {
        surplus.is_subset(&self.0)
    }
}

fn commands(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    code.split(|byte| matches!(byte, b'\n' | b';')).map(<[u8]>::trim_ascii)
}

fn traced_commands(code: &[u8]) -> Vec<&[u8]> {
    let from_tracing = commands(code).skip_while(|command| !starts_tracing(command));
    from_tracing.filter(|command| !is_plumbing(command)).collect()
}

fn starts_tracing(command: &[u8]) -> bool {
    command.strip_prefix(b"set -").is_some_and(|options| options.contains(&b'x'))
}

/// Whether `command` is empty or a comment, sets an option of the shell, or opens or closes a group.
fn is_plumbing(command: &[u8]) -> bool {
    matches!(command, [] | [b'{' | b'('] | [b'#' | b'}' | b')', ..])
        || starts_tracing(command)
        || command == b"set -f"
}

#[cfg(test)]
mod tests {
    use super::*;

    fn surplus(script: &str) -> Vec<String> {
        let start = script.find("CODE").unwrap();
        let names = surplus_commands(script.as_bytes(), start..start + 4);
        names.into_iter().map(|name| String::from_utf8(name).unwrap()).collect()
    }

    #[test]
    fn only_commands_that_would_be_traced_are_surplus() {
        assert!(
            surplus("exec >log.1 2>&1\nPATH=.:$PATH\nset -x\nset -f\n{\nCODE\n} 2>&1\n").is_empty()
        );
        assert!(surplus("PATH=.:$PATH; set -fx; CODE").is_empty());
        assert_eq!(surplus("set -x\nrm old\nCODE\n"), ["rm"]);
        assert_eq!(surplus("CODE\ntouch more\n"), ["touch"]);
    }
}
