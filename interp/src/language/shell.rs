//! Builds the command that hands shell code to the shell.

use std::cell::OnceCell;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use mamake_common::text;

use super::dialect::Dialect;
use super::variables::Variables;
use crate::diagnostic::Result;
use crate::limits::Limit;
use crate::system::jobs::Launch;
use crate::system::scratch;

const STANDARD_SHELL: &str = "/bin/sh";

/// Code that is longer than this is passed in a file, because systems limit the size of arguments.
/// Linux allows 128 KiB for each argument.
const MAX_COMMAND_LINE: usize = 100_000;

/// `actions.prefixes`: defines the words `silent` and `ignore`, which nmake wrote before commands in
/// the Mamfiles that it generated. `silent` is an alias and not a function, so that it can precede an
/// assignment.
const COMMAND_PREFIXES: &str = "\
alias silent=''
ignore() { env \"$@\" || true; }
";

/// `actions.path`: puts `.` first in `PATH`.
const WORKING_DIRECTORY_FIRST: &str = "\
case $PATH in
    :*|.:*) ;;
    *) PATH=\".:$PATH\" ;;
esac
";

/// Returns the prelude, the shell code that begins the script of every action. It is followed by the
/// code of the Mamfile's `shim` lines, and then by the action's own code.
pub fn prelude(dialect: Dialect, xtrace: bool) -> Vec<u8> {
    let mut code = String::new();
    if dialect.has_silent_and_ignore_prefixes() {
        code.push_str(COMMAND_PREFIXES);
    }
    code.push_str(WORKING_DIRECTORY_FIRST);
    // `actions.glob`: from level 2 the shell does not expand file name patterns.
    if dialect.disables_globbing() {
        code.push_str("set -f\n");
    }
    // `actions.xtrace`: this comes last, so that the prelude itself is not traced.
    if xtrace {
        code.push_str("set -x\n");
    }
    code.into_bytes()
}

/// Appends a line of `code` to `script`, which holds an action or the code of `shim` lines.
/// `limits.action`: fails if `script` would become too long.
pub fn append_line(script: &mut Vec<u8>, code: &[u8]) -> Result<()> {
    Limit::Action.check(script.len() + code.len())?;
    script.extend_from_slice(code);
    script.push(b'\n');
    Ok(())
}

/// The variables that every child gets in addition to our own environment. `variables.not-exported`: a
/// variable from `setv` or a `NAME=VALUE` argument is not among them.
pub type Exports = Vec<(&'static str, Vec<u8>)>;

pub struct Shell {
    /// The shell is chosen when it is first needed, so that an earlier `setv SHELL` takes effect.
    program: OnceCell<PathBuf>,
    /// The value of `$0` in scripts.
    script_name: Vec<u8>,
    exports: Exports,
}

impl Shell {
    pub fn new(script_name: &[u8], exports: Exports) -> Shell {
        Shell { program: OnceCell::new(), script_name: script_name.to_vec(), exports }
    }

    /// `actions.shell-call`: returns the command `sh -c CODE NAME PARAMETER...`.
    /// `actions.inheritance`: the child inherits everything from this process, such as the
    /// environment. Only the variables in the field `exports` are added.
    pub fn launch(
        &self,
        variables: &Variables,
        code: &[u8],
        parameters: &[&[u8]],
    ) -> Result<Launch> {
        // `actions.shell`: the variable `SHELL` names the shell.
        let program = self.program.get_or_init(|| match variables.get(b"SHELL") {
            // The value is always a path, so a bare name must not be looked up in `PATH`.
            Some(name @ [_, ..]) if !name.contains(&b'/') => Path::new(".").join(text::path(name)),
            Some(name) => text::path(name).to_owned(),
            None => PathBuf::from(STANDARD_SHELL),
        });
        let mut launch = Launch::new(Command::new(program));
        let command = &mut launch.command;
        // Shells such as bash follow POSIX when they are started under the name `sh`.
        command.arg0("sh").arg("-c");
        command.envs(self.exports.iter().map(|(name, value)| (name, text::path(value))));
        let size: usize = parameters.iter().map(|word| word.len() + size_of::<usize>()).sum();
        if code.len() + size <= MAX_COMMAND_LINE {
            command.arg(text::path(code)).arg(text::path(&self.script_name));
            command.args(parameters.iter().map(|word| text::path(word)));
        } else {
            let file = scratch::named_file(&with_parameters(code, parameters))?;
            let read_file = [b". ".to_vec(), text::quoted(file.as_os_str().as_bytes())].concat();
            command.arg(text::path(&read_file)).arg(text::path(&self.script_name));
            launch.script_file = Some(file);
        }
        Ok(launch)
    }
}

/// Returns a `/bin/sh` command that expands `code` and splits it into words. The command prints each
/// word with a NUL byte after it.
pub fn list_words(code: &[u8]) -> Launch {
    let mut command = Command::new(STANDARD_SHELL);
    command.arg("-c").arg(text::path(&[br"printf '%s\0' ", code].concat())).arg("sh");
    Launch::new(command)
}

fn with_parameters(code: &[u8], parameters: &[&[u8]]) -> Vec<u8> {
    let words = bstr::join(" ", parameters.iter().map(|word| text::quoted(word)));
    [b"set -- ", words.as_slice(), b"; ", code].concat()
}
