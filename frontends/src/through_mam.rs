//! `--mamake`: an implementation of MAM runs each recipe, as the action of a Mamfile of one rule.

use std::ffi::OsStr;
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

use crate::fault::{Fault, Result};
use crate::script::Invocation;

/// It takes `--mamake` to the make that a recipe starts.
pub const VARIABLE: &str = "MAMFROM_MAMAKE";

const MAMFILE: &str =
    "setv MAMAKE_STRICT 5\nmake recipe virtual notrace\n\texec - . ./action\ndone\n";

pub struct Implementation {
    program: PathBuf,
    /// For the recipes. The implementation's own messages, its headers among them, go to a log.
    stderr: OwnedFd,
}

impl Implementation {
    pub fn find(given: &OsStr) -> Result<Implementation> {
        let is_bare = !given.as_bytes().contains(&b'/') && !Path::new(given).is_file();
        let search_path = env::var_os("PATH").filter(|_| is_bare).unwrap_or_default();
        let found = programs_in(&search_path, given.as_bytes()).into_iter().next();
        let checked = path::absolute(found.unwrap_or(given.into())).and_then(|program| {
            rustix::fs::access(&program, rustix::fs::Access::EXEC_OK)?;
            Ok(Implementation { program, stderr: rustix::io::dup(io::stderr())? })
        });
        let task = format!("cannot run {}", given.display());
        checked.map_err(|error| Fault::system(task)(error).with_status(2))
    }

    /// Writes its files into `folder`, for `status` to read.
    pub fn command(&self, recipe: &Invocation, folder: &Path) -> io::Result<Command> {
        let stderr = self.stderr.as_raw_fd();
        let mut variables = recipe.variables.clone();
        variables.push((VARIABLE.as_bytes(), self.program.as_os_str().as_bytes()));
        let entries =
            variables.iter().map(|(name, value)| quoted(&[name, &b"="[..], value].concat()));
        // `env` would take such a program for another variable.
        let looks_assigned = recipe.words.first().is_some_and(|program| program.contains(&b'='));
        let starter = looks_assigned.then(|| b"nice -n 0 --".to_vec());
        let words = entries.chain(starter).chain(recipe.words.iter().map(|word| quoted(word)));
        let redirections = match stderr {
            ..10 => format!("2>&{stderr} {stderr}>&-"),
            // Not every shell knows higher numbers.
            _ => format!("2>>/dev/fd/{stderr}"),
        };
        let mut action =
            [b"(cd ", &quoted(env::current_dir()?.as_os_str().as_bytes())[..]].concat();
        // `env` undoes all that MAM does to the environment of an action.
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

/// That of the recipe. `own` is the implementation's, which does not show that it has run anything.
pub fn status(folder: &Path, own: ExitStatus) -> Result<ExitStatus> {
    let noted = fs::read_to_string(folder.join("status")).unwrap_or_default();
    if let Ok(code) = noted.trim().parse::<i32>() {
        return Ok(ExitStatus::from_raw(code.min(255) << 8));
    }
    let log = fs::read(folder.join("log")).unwrap_or_default();
    let cause = format!("the implementation of MAM has ended with {own}, but not run the recipe");
    Err(Fault::new(format!("{cause}\n{}", log.trim_ascii().as_bstr()).trim_end()))
}
