//! A program under test, installed under the name `mamake` in a folder of its own.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, io};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Access, access};

use super::cleanup::Scratch;
use super::{script, suspension, text};

pub const NAME: &str = "mamake";

/// What `--impl` calls the built-in interpreter.
pub const REFERENCE: &str = "reference";

pub struct Implementation {
    /// As the user named it, unless it is the reference.
    pub given: Option<PathBuf>,
    pub label: String,
    /// The absolute path of its own file.
    pub executable: PathBuf,
    is_script: bool,
    folder: Scratch,
}

impl Implementation {
    pub fn reference() -> Result<Implementation> {
        Implementation::install(None, REFERENCE.to_owned(), this_program()?, Scratch::new()?)
    }

    /// The one that `--impl` names, or else the reference.
    pub fn named(given: Option<&Path>) -> Result<Implementation> {
        let Some(given) = given.filter(|given| given.as_os_str() != REFERENCE) else {
            return Implementation::reference();
        };
        let label = text::path(given);
        let (given_path, folder) = (Some(given.to_owned()), Scratch::new()?);
        let install = |file| Implementation::install(given_path, label.clone(), file, folder);
        locate(given).and_then(install).with_context(|| format!("cannot run {label}"))
    }

    pub fn all_named(given: &[PathBuf]) -> Result<Vec<Implementation>> {
        if given.is_empty() {
            return Ok(vec![Implementation::reference()?]);
        }
        given.iter().map(|path| Implementation::named(Some(path))).collect()
    }

    fn install(
        given: Option<PathBuf>,
        label: String,
        executable: PathBuf,
        folder: Scratch,
    ) -> Result<Implementation> {
        let is_script = script::is_script(&executable)?;
        let implementation = Implementation { given, label, executable, is_script, folder };
        if is_script {
            script::install(
                &implementation.executable,
                &implementation.program(),
                &this_program()?,
            )?;
        } else {
            symlink(&implementation.executable, implementation.program())?;
            implementation.check_start()?;
        }
        Ok(implementation)
    }

    /// Later runs start through `fork`, after which a damaged program is taken for a script.
    fn check_start(&self) -> io::Result<()> {
        let mut command = Command::new(self.program());
        command.arg("-V").current_dir(self.workroom());
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut trial = suspension::postponed(|| command.spawn())?;
        trial.kill()?;
        trial.wait().map(drop)
    }

    pub fn is_reference(&self) -> bool {
        self.given.is_none()
    }

    pub fn program(&self) -> PathBuf {
        self.folder.path().join(NAME)
    }

    /// Where its sandboxes go, so that they are removed with it at the latest.
    pub fn workroom(&self) -> &Path {
        self.folder.path()
    }

    /// A value for `PATH` that finds this implementation, then what is in `tools`, then all else.
    pub fn search_path(&self, tools: &Path) -> Result<OsString> {
        let ours = env::var_os("PATH").unwrap_or_default();
        let users = env::split_paths(&ours).filter(|folder| folder.is_absolute()).collect();
        let systems = vec![PathBuf::from("/usr/bin"), PathBuf::from("/bin")];
        // A script needs the interpreter that its user has chosen, such as that of a venv.
        let others = if self.is_script { [users, systems] } else { [systems, users] };
        let first = [self.folder.path().to_owned(), tools.to_owned()];
        Ok(env::join_paths(first.into_iter().chain(others.concat()))?)
    }
}

pub fn this_program() -> Result<PathBuf> {
    // Without /proc, only our name tells.
    let by_name = |_| locate(Path::new(&env::args_os().next().unwrap_or_default()));
    env::current_exe().or_else(by_name).context("cannot find the running program")
}

/// A bare name that is no file here is looked up in `PATH`.
fn locate(given: &Path) -> Result<PathBuf> {
    let is_bare = !given.as_os_str().as_bytes().contains(&b'/');
    let search_path =
        env::var_os("PATH").filter(|_| is_bare && !given.is_file()).unwrap_or_default();
    let mut in_path = env::split_paths(&search_path).map(|folder| folder.join(given));
    let executable =
        path::absolute(in_path.find(|file| file.is_file()).as_deref().unwrap_or(given))?;
    ensure!(executable.metadata()?.is_file(), "it is not a file");
    ensure!(access(&executable, Access::EXEC_OK).is_ok(), "it is not executable");
    Ok(executable)
}
