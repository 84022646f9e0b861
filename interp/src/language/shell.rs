//! Hands shell code to the shell that `SHELL` names: `actions.shell`, `actions.shell-call`,
//! `actions.inheritance`, `actions.path`, `actions.xtrace`, `actions.glob` and `actions.prefixes`.
//! Also `variables.not-exported`.

use std::cell::OnceCell;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::dialect::Dialect;
use super::variables::Variables;
use crate::diagnostic::Result;
use crate::limits::Limit;
use crate::system::jobs::Launch;
use crate::system::scratch;
use crate::text;

const STANDARD_SHELL: &str = "/bin/sh";

/// Systems limit the size of arguments; Linux allows 128 KiB for one.
const LONGEST_COMMAND_LINE: usize = 100_000;

/// nmake wrote these two words before commands. An alias lets `silent` precede an assignment.
const COMMAND_PREFIXES: &str = "\
alias silent=''
ignore() { env \"$@\" || true; }
";

const WORKING_DIRECTORY_FIRST: &str = "\
case $PATH in
    :*|.:*) ;;
    *) PATH=\".:$PATH\" ;;
esac
";

/// The shell code that precedes every action and its shim.
pub fn prelude(dialect: Dialect, xtrace: bool) -> Vec<u8> {
    let parts = [
        (dialect.has_silent_and_ignore_prefixes(), COMMAND_PREFIXES),
        (true, WORKING_DIRECTORY_FIRST),
        (dialect.disables_globbing(), "set -f\n"),
        (xtrace, "set -x\n"),
    ];
    bstr::concat(parts.into_iter().filter_map(|(wanted, code)| wanted.then_some(code)))
}

/// Adds one line to an action or a shim.
pub fn append_line(script: &mut Vec<u8>, code: &[u8]) -> Result<()> {
    Limit::Action.check(script.len() + code.len())?;
    script.extend_from_slice(code);
    script.push(b'\n');
    Ok(())
}

/// What every child gets beyond our own environment.
pub type Exports = Vec<(&'static str, Vec<u8>)>;

pub struct Shell {
    /// Chosen at the first use, so that `setv SHELL` can still have its say.
    program: OnceCell<PathBuf>,
    /// What scripts see as `$0`.
    script_name: Vec<u8>,
    exports: Exports,
}

impl Shell {
    pub fn new(script_name: &[u8], exports: Exports) -> Shell {
        Shell { program: OnceCell::new(), script_name: script_name.to_vec(), exports }
    }

    pub fn launch(
        &self,
        variables: &Variables,
        code: &[u8],
        parameters: &[&[u8]],
    ) -> Result<Launch> {
        let program = self.program.get_or_init(|| match variables.get(b"SHELL") {
            // A path, never a name to look up in `PATH`.
            Some(name @ [_, ..]) if !name.contains(&b'/') => Path::new(".").join(text::path(name)),
            Some(name) => text::path(name).to_owned(),
            None => PathBuf::from(STANDARD_SHELL),
        });
        let mut launch = Launch::new(Command::new(program));
        let command = &mut launch.command;
        // Under the name `sh`, other shells follow POSIX.
        command.arg0("sh").arg("-c");
        command.envs(self.exports.iter().map(|(name, value)| (name, text::path(value))));
        let size: usize = parameters.iter().map(|word| word.len() + size_of::<usize>()).sum();
        if code.len() + size <= LONGEST_COMMAND_LINE {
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

/// Prints the words that the standard shell makes of `code`, each with a NUL byte after it.
pub fn list_words(code: &[u8]) -> Launch {
    let mut command = Command::new(STANDARD_SHELL);
    command.arg("-c").arg(text::path(&[br"printf '%s\0' ", code].concat())).arg("sh");
    Launch::new(command)
}

fn with_parameters(code: &[u8], parameters: &[&[u8]]) -> Vec<u8> {
    let words = bstr::join(" ", parameters.iter().map(|word| text::quoted(word)));
    [b"set -- ", words.as_slice(), b"; ", code].concat()
}
