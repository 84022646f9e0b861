//! The option `--mamake`, which hands each recipe to an implementation of MAM to run. The recipe
//! becomes the action of a temporary Mamfile that has a single rule.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::{self, Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::{env, io};

use bstr::ByteSlice;
use mamake_common::files::programs_in;
use mamake_common::text::quoted;

use crate::error::{Error, Result};
use crate::script::Invocation;

/// The environment variable that is equivalent to `--mamake`. It is set for each recipe, so that a
/// recursive make uses the same implementation.
pub const VARIABLE: &str = "MAMFROM_MAMAKE";

const MAMFILE: &str =
    "setv MAMAKE_STRICT 5\nmake recipe virtual notrace\n\texec - . ./action\ndone\n";

pub struct Implementation {
    program: PathBuf,
    /// A duplicate of our standard error, to which the recipes write. The implementation's own
    /// standard error, with the headers that it prints before actions, goes to a log file.
    stderr: OwnedFd,
}

impl Implementation {
    pub fn find(given: &OsStr) -> Result<Implementation> {
        let is_bare = !given.as_bytes().contains(&b'/') && !Path::new(given).is_file();
        let search_path =
            if is_bare { env::var_os("PATH").unwrap_or_default() } else { OsString::new() };
        let found = programs_in(&search_path, given.as_bytes()).into_iter().next();
        let checked = path::absolute(found.unwrap_or(given.into())).and_then(|program| {
            rustix::fs::access(&program, rustix::fs::Access::EXEC_OK)?;
            Ok(Implementation { program, stderr: rustix::io::dup(io::stderr())? })
        });
        let task = format!("cannot run {}", given.display());
        checked.map_err(|error| Error::system(task)(error).with_status(2))
    }

    /// Returns the command that makes the implementation run `recipe`. The Mamfile and its helper
    /// files are written to `folder`. The function `status` later reads the recipe's exit status
    /// from there.
    pub fn command(&self, recipe: &Invocation, folder: &Path) -> io::Result<Command> {
        let stderr = self.stderr.as_raw_fd();
        let mut variables = recipe.variables.clone();
        variables.push((VARIABLE.as_bytes(), self.program.as_os_str().as_bytes()));
        let mut words: Vec<Vec<u8>> = variables
            .iter()
            .map(|(name, value)| quoted(&[name, &b"="[..], value].concat()))
            .collect();
        // If the program's name contains `=`, `env` would treat it as another variable. Such a
        // program is started through `nice -n 0`, which has no other effect.
        if recipe.words.first().is_some_and(|program| program.contains(&b'=')) {
            words.push(b"nice -n 0 --".to_vec());
        }
        words.extend(recipe.words.iter().map(|word| quoted(word)));
        let redirections = match stderr {
            ..10 => format!("2>&{stderr} {stderr}>&-"),
            // Some shells do not accept a file descriptor above 9 in a redirection.
            _ => format!("2>>/dev/fd/{stderr}"),
        };
        let mut action =
            [b"(cd ", &quoted(env::current_dir()?.as_os_str().as_bytes())[..]].concat();
        // MAM adds variables to the environment of an action. `env -i` clears the environment, so
        // that the recipe gets only the variables in `words`.
        action.extend([b" && exec env -i -- ", &bstr::join(" ", words)[..], b") "].concat());
        if let Some(input) = &recipe.input {
            fs::write(folder.join("input"), input)?;
            action.extend(b"< input ");
        }
        action.extend(format!("{redirections}\necho $? > status\n").bytes());
        fs::write(folder.join("action"), action)?;
        fs::write(folder.join("Mamfile"), MAMFILE)?;

        let mut command = Command::new(&self.program);
        command.current_dir(folder).stderr(File::create(folder.join("log"))?);
        command.env_remove("SHELL").env_remove("VPATH").env_remove("MAMAKE_STRICT");
        command.envs(["PWD", "INSTALLROOT", "PACKAGEROOT"].map(|name| (name, folder)));
        Ok(command)
    }
}

/// Returns the exit status of the recipe. The action has written that status to a file in `folder`.
/// `own` is the exit status of the MAM implementation. It is used only in the error message,
/// because it does not prove that the recipe has run.
pub fn status(folder: &Path, own: ExitStatus) -> Result<ExitStatus> {
    let recorded = fs::read_to_string(folder.join("status")).unwrap_or_default();
    if let Ok(code) = recorded.trim().parse::<i32>() {
        return Ok(ExitStatus::from_raw(code.min(255) << 8));
    }
    let log = fs::read(folder.join("log")).unwrap_or_default();
    let cause = format!("the implementation of MAM has ended with {own}, but not run the recipe");
    Err(Error::new(format!("{cause}\n{}", log.trim_ascii().as_bstr()).trim_end()))
}
