//! A program under test, installed under the name `mamake` in a folder of its own.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};
use mamake_common::files::programs_in;
use rustix::fs::{Access, access};

use super::cleanup::Scratch;
use super::{script, suspension, text};

pub const NAME: &str = "mamake";

/// The value of `--impl` that selects the built-in reference interpreter.
pub const REFERENCE: &str = "reference";

/// The subfolder that holds the link to the implementation when a `--wrapper` command starts it.
const WRAPPED: &str = "wrapped";

pub struct Implementation {
    /// The path that the user has given, or `None` for the reference.
    pub given: Option<PathBuf>,
    /// The name of the implementation in reports.
    pub label: String,
    /// The absolute path of the program file.
    pub executable: PathBuf,
    /// The value of `--wrapper`: a command line that starts the implementation.
    pub wrapper: Option<String>,
    /// Extra environment variables that the implementation's profile sets in every case.
    pub environment: BTreeMap<String, String>,
    is_script: bool,
    folder: Scratch,
}

impl Implementation {
    pub fn reference() -> Result<Implementation> {
        Implementation::named(None)
    }

    /// Installs the implementation that `--impl` names, or else the reference.
    pub fn named(given: Option<&Path>) -> Result<Implementation> {
        Implementation::wrapped(given, None)
    }

    pub fn wrapped(given: Option<&Path>, wrapper: Option<&str>) -> Result<Implementation> {
        let given = given.filter(|given| given.as_os_str() != REFERENCE);
        let label = given.map_or(REFERENCE.to_owned(), text::path);
        let folder = Scratch::new()?;
        let installed = given.map_or_else(this_program, locate).and_then(|executable| {
            let implementation = Implementation {
                given: given.map(Path::to_owned),
                label: label.clone(),
                is_script: script::is_script(&executable)?,
                wrapper: wrapper.map(str::to_owned),
                environment: BTreeMap::new(),
                executable,
                folder,
            };
            implementation.install().map(|()| implementation)
        });
        installed.with_context(|| format!("cannot run {label}"))
    }

    pub fn all_named(given: &[PathBuf]) -> Result<Vec<Implementation>> {
        if given.is_empty() {
            return Ok(vec![Implementation::reference()?]);
        }
        given.iter().map(|path| Implementation::named(Some(path))).collect()
    }

    fn install(&self) -> Result<()> {
        let Some(wrapper) = &self.wrapper else {
            check_executable(&self.executable)?;
            if self.is_script {
                let command = [self.executable.clone().into()];
                return Ok(script::install(&command, &self.program(), &this_program()?)?);
            }
            symlink(&self.executable, self.program())?;
            // The reference is this very program, so it is known to start.
            if !self.is_reference() {
                self.check_start()?;
            }
            return Ok(());
        };
        let words = shlex::split(wrapper).filter(|words| !words.is_empty());
        let mut command: Vec<OsString> = words
            .context("--wrapper needs a command, with its quotes closed")?
            .into_iter()
            .map(OsString::from)
            .collect();
        let program =
            locate(Path::new(&command[0])).and_then(|file| check_executable(&file).map(|()| file));
        command[0] =
            program.with_context(|| format!("the wrapper {}", text::path(&command[0])))?.into();
        if !self.is_script {
            fs::create_dir(self.folder.path().join(WRAPPED))?;
            symlink(&self.executable, self.own_name())?;
        }
        command.push(self.own_name().into());
        Ok(script::install(&command, &self.program(), &this_program()?)?)
    }

    /// Returns a command that starts the implementation. A script is started by its own path. Starting
    /// it through `program` would have the same effect, but would take one more `exec`.
    pub fn command(&self) -> Command {
        if self.is_script && self.wrapper.is_none() {
            return Command::new(&self.executable);
        }
        let mut command = Command::new(self.program());
        command.arg0(NAME);
        command
    }

    /// Returns the name that the implementation sees in `argv[0]`, or in `$0` if it is a script.
    pub fn own_name(&self) -> PathBuf {
        match (self.is_script, &self.wrapper) {
            (true, _) => self.executable.clone(),
            (false, Some(_)) => self.folder.path().join(WRAPPED).join(NAME),
            (false, None) => NAME.into(),
        }
    }

    /// Returns the path that a link to the implementation must point to. A case uses such a link to
    /// start the implementation under another name.
    pub fn link_target(&self) -> PathBuf {
        if self.wrapper.is_some() { self.program() } else { self.executable.clone() }
    }

    /// Checks that the system can execute the program, by starting it once. The later, real runs could
    /// not report this clearly: they use `execvp`, which hands a damaged executable to the shell as if
    /// it were a script.
    fn check_start(&self) -> io::Result<()> {
        let mut command = Command::new(self.program());
        command.arg("-V").current_dir(self.scratch_folder());
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        let mut trial = suspension::postponed(|| command.spawn())?;
        trial.kill()?;
        trial.wait().map(drop)
    }

    pub fn is_reference(&self) -> bool {
        self.given.is_none()
    }

    /// Returns what messages call this implementation when another one is compared against it.
    pub fn role(&self) -> &'static str {
        if self.is_reference() { "the reference" } else { "the baseline" }
    }

    pub fn program(&self) -> PathBuf {
        self.folder.path().join(NAME)
    }

    /// Returns the parent folder for the sandboxes, which are the temporary folders in which cases
    /// run. Any sandbox that is left there is removed when this `Implementation` is dropped.
    pub fn scratch_folder(&self) -> &Path {
        self.folder.path()
    }

    /// Returns a value for `PATH` that finds this implementation first, then the programs in `tools`, and
    /// then all others.
    pub fn search_path(&self, tools: &Path) -> Result<OsString> {
        let ours = env::var_os("PATH").unwrap_or_default();
        let users = env::split_paths(&ours).filter(|folder| folder.is_absolute()).collect();
        let systems = vec![PathBuf::from("/usr/bin"), PathBuf::from("/bin")];
        // If the implementation is a script, the user's `PATH` comes before the system's folders. The
        // script then gets the interpreter that the user expects, such as a virtualenv's Python.
        let others = if self.is_script { [users, systems] } else { [systems, users] };
        let first = [self.folder.path().to_owned(), tools.to_owned()];
        Ok(env::join_paths(first.into_iter().chain(others.concat()))?)
    }
}

pub fn this_program() -> Result<PathBuf> {
    // On Linux, `current_exe` needs /proc. If that is missing, look up the name that we were started
    // under.
    let by_name = |_| locate(Path::new(&env::args_os().next().unwrap_or_default()));
    env::current_exe().or_else(by_name).context("cannot find the running program")
}

/// Returns the absolute path of a program. A bare name is looked up in `PATH`, unless it is a file in
/// the working directory.
fn locate(given: &Path) -> Result<PathBuf> {
    let is_bare = !given.as_os_str().as_bytes().contains(&b'/');
    let search_path = if is_bare && !given.is_file() {
        env::var_os("PATH").unwrap_or_default()
    } else {
        OsString::new()
    };
    let found = programs_in(&search_path, given.as_os_str().as_bytes());
    let executable = path::absolute(found.first().map_or(given, PathBuf::as_path))?;
    ensure!(executable.metadata()?.is_file(), "it is not a file");
    Ok(executable)
}

fn check_executable(file: &Path) -> Result<()> {
    ensure!(access(file, Access::EXEC_OK).is_ok(), "it is not executable");
    Ok(())
}
