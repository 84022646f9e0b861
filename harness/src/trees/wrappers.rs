//! An implementation may wrap commands around an action's code. This module distinguishes those from
//! commands that it has wrongly added to the action. In a script, the *prelude* is what comes before
//! the action's code, and the *postlude* is what comes after it.
//!
//! The clause `actions.xtrace` allows tracing only of the action's own code and of the shim, which is
//! code that a Mamfile puts before its actions. So a command between `set -x` and the code counts as
//! part of the action. A command after the code also counts as part of the action, unless every
//! action, or every background action, has that command.

use std::collections::{HashMap, HashSet};

use bstr::ByteSlice;

/// Whether `script` seems to be an action, which is recognised by its commands after `set -x`. Scripts
/// that expand a variable have no `set -x`, and neither do the link tests of `bind`.
///
/// The command that builds a subdirectory of a recursive build has `set -x`, but is not an action. It
/// is recognised by its first word, `$MAMAKE_DEBUG_PREFIX` (see `recursion.command`).
pub fn looks_like_action(script: &[u8]) -> bool {
    let traced = traced_commands(script);
    traced.first().is_some_and(|first| !first.starts_with(b"$MAMAKE_DEBUG_PREFIX "))
}

/// Returns the part of `script` to show in a report: the lines after its first `set -x`. If there is
/// no `set -x`, returns the lines after the first `set -f`. If there is neither, returns all lines.
pub fn without_prelude(script: &[u8]) -> &[u8] {
    let after_line_with = |is_last: fn(&[u8]) -> bool| {
        let mut length = 0;
        for line in script.lines_with_terminator() {
            length += line.len();
            if commands(line).any(is_last) {
                return Some(&script[length..]);
            }
        }
        None
    };
    let after_no_glob = || after_line_with(|command| command == b"set -f");
    after_line_with(starts_tracing).or_else(after_no_glob).unwrap_or(script)
}

/// Returns the lines of `script` that come from the Mamfile, or `None` if `script` is not an action.
/// These lines follow `set -x`. A `notrace` rule has no `set -x`, so there they follow `set -f`. Below
/// strict level 2, a `notrace` action has no `set -f` either. It cannot be recognised as an action
/// then, and the result is `None`.
pub fn action_lines(script: &[u8]) -> Option<Vec<&[u8]>> {
    let after_command = |is_last: fn(&[u8]) -> bool| {
        let mut rest = script;
        while let Some(end) = rest.find_byteset("\n;") {
            let command = rest[..end].trim_ascii();
            rest = &rest[end + 1..];
            if is_last(command) {
                return Some(rest);
            }
        }
        None
    };
    let code = after_command(starts_tracing).or_else(|| after_command(|one| one == b"set -f"))?;
    let lines = code.lines().map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
    let mut lines: Vec<&[u8]> =
        lines.skip_while(|line| commands(line).all(is_boilerplate)).collect();
    while lines.pop_if(|line| matches!(line, [b'}' | b')', ..])).is_some() {}
    let is_leaf = lines.first()?.starts_with(b"$MAMAKE_DEBUG_PREFIX ");
    if is_leaf { None } else { Some(lines) }
}

/// Whether `prelude` has commands after its `set -x`, which the shell would trace as if they were the
/// action's own.
pub fn has_traced_commands(prelude: &[u8]) -> bool {
    !traced_commands(prelude).is_empty()
}

/// Returns the first word of each command in `postlude`, the text that follows an action's code.
pub fn command_names(postlude: &[u8]) -> HashSet<Vec<u8>> {
    // Digits are removed, because a counter or a process id may differ from one action to the next.
    let name = |command: &[u8]| -> Vec<u8> {
        let word = command.fields_with(char::is_whitespace).next().unwrap_or_default();
        word.iter().copied().filter(|byte| !byte.is_ascii_digit()).collect()
    };
    commands(postlude).filter(|command| !is_boilerplate(command)).map(name).collect()
}

/// The names of the commands that an implementation appends to every action, or to every background
/// action. They count as the implementation's own bookkeeping, and not as a change to the action.
#[derive(Default)]
pub struct Postlude(HashSet<Vec<u8>>);

impl Postlude {
    /// Adds the commands that the implementation has appended to every action in `group`. For each
    /// action, `group` yields the names of the commands that follow the action's code. A group of one
    /// action shows no pattern, so it adds nothing.
    pub fn learn<'a>(&mut self, group: impl Iterator<Item = &'a HashSet<Vec<u8>>>) {
        let mut size: usize = 0;
        let mut counts: HashMap<&Vec<u8>, usize> = HashMap::new();
        for names in group {
            size += 1;
            for command in names {
                *counts.entry(command).or_default() += 1;
            }
        }
        let common = counts.into_iter().filter(|&(_, count)| count == size && size > 1);
        self.0.extend(common.map(|(command, _)| command.clone()));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether every command in `names` is one that the implementation routinely appends to actions.
    pub fn explains(&self, names: &HashSet<Vec<u8>>) -> bool {
        names.is_subset(&self.0)
    }
}

fn commands(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    code.split(|byte| matches!(byte, b'\n' | b';')).map(<[u8]>::trim_ascii)
}

fn traced_commands(code: &[u8]) -> Vec<&[u8]> {
    let from_tracing = commands(code).skip_while(|command| !starts_tracing(command));
    from_tracing.filter(|command| !is_boilerplate(command)).collect()
}

fn starts_tracing(command: &[u8]) -> bool {
    command.strip_prefix(b"set -").is_some_and(|options| options.contains(&b'x'))
}

/// Whether `command` is empty or a comment, sets an option of the shell, or opens or closes a group.
fn is_boilerplate(command: &[u8]) -> bool {
    matches!(command, [] | [b'{' | b'('] | [b'#' | b'}' | b')', ..])
        || starts_tracing(command)
        || command == b"set -f"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prelude_may_only_open_a_group_or_set_options_once_it_traces() {
        assert!(!has_traced_commands(b"exec >log.1 2>&1\nPATH=.:$PATH\nset -x\nset -f\n{\n"));
        assert!(!has_traced_commands(b"PATH=.:$PATH; set -fx; "));
        assert!(has_traced_commands(b"set -x\nrm old\n"));
        assert_eq!(command_names(b"\n} 2>&1\ntouch more\n"), [b"touch".to_vec()].into());
    }
}
