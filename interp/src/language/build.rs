//! Sets up a run: its working directory, variables, viewpath and shell. Every run needs these. That
//! includes a run under `-r`, which looks for subfolders to build instead of reading a Mamfile.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use mamake_common::files::same_file;
use mamake_common::text;

use super::dialect::Dialect;
use super::options::Options;
use super::shell::{Exports, Shell};
use super::variables::Variables;
use super::viewpath::Viewpath;
use crate::diagnostic::{Cause, Result, system};
use crate::system::console::Console;
use crate::system::jobs::{self, Jobs, Launch};

pub const LEVEL_VARIABLE: &[u8] = b"MAMAKE_STRICT";

pub struct Build<'a> {
    pub options: &'a Options,
    pub console: &'a Console,
    pub dialect: Dialect,
    pub variables: Variables,
    pub viewpath: Viewpath,
    pub shell: Shell,
    pub jobs: Jobs<'a>,
    /// How many actions may run at once.
    pub slots: usize,
    /// Whether `-j` has asked for more than one job.
    pub is_parallel: bool,
}

impl<'a> Build<'a> {
    pub fn new(options: &'a Options, console: &'a Console) -> Result<Build<'a>> {
        // `options.directory`: `-C` takes effect before anything else.
        if let Some(directory) = &options.directory {
            env::set_current_dir(text::path(directory))
                .map_err(|_| Cause::CannotChangeDirectory.alone())?;
        }
        let mut dialect = Dialect::new(options.edition).adopting(options.adopted_clauses);
        let exports = exports(options, dialect);
        let mut variables = initial_variables(options, &exports);
        let working_directory = working_directory(&variables)?;
        variables.set(b"PWD", &working_directory);
        // `levels.outside`: if `MAMAKE_STRICT` is set in the environment or on the command line, its
        // level applies from the first line of the Mamfile.
        if let Some(value) = variables.get(LEVEL_VARIABLE)
            && let Some(warning) = dialect.set_level(value)
        {
            console.warning(&warning);
        }
        // `viewpath.views`: `VPATH` is read only here, so a `setv VPATH` has no effect.
        let viewpath = match variables.non_empty("VPATH") {
            Some(vpath) => Viewpath::new(vpath, &working_directory)?,
            None => Viewpath::default(),
        };
        let job_limit = options.job_limit.unwrap_or(1);
        Ok(Build {
            options,
            console,
            dialect,
            variables,
            viewpath,
            shell: Shell::new(&options.program, exports),
            jobs: Jobs::new(console)?,
            slots: job_limit.min(jobs::max_concurrent()).max(1),
            is_parallel: job_limit > 1,
        })
    }

    pub fn explains_actions(&self) -> bool {
        self.options.explain && !self.options.force
    }

    pub fn launch(&self, code: &[u8]) -> Result<Launch> {
        self.console.debug(3, "run", code);
        self.shell.launch(&self.variables, code, &[])
    }
}

/// Returns the variables to add to the environment of every child.
fn exports(options: &Options, dialect: Dialect) -> Exports {
    let mut exports = options.exports.clone();
    // `actions.posix`: the latest edition exports `POSIXLY_CORRECT`, which asks utilities to follow
    // POSIX.
    if dialect.exports_posixly_correct() {
        exports.push(("POSIXLY_CORRECT", b"y".to_vec()));
    }
    // Do not export a variable that our own environment already has with the same value. That is the
    // usual case in a run that `-r` has started. This saves time: if there is even one export, the
    // whole environment is copied each time that a job starts.
    exports.retain(|(name, value)| env::var_os(name).as_deref() != Some(OsStr::from_bytes(value)));
    exports
}

/// Defines the variables that exist before the Mamfile is read. If this function sets a name more
/// than once, the last value wins.
fn initial_variables(options: &Options, exports: &Exports) -> Variables {
    let mut variables = Variables::default();
    // `variables.mamake`: `MAMAKE` is set first, so that the environment can override it.
    variables.set(b"MAMAKE", &text::shell_word(&options.program));
    for (name, value) in &options.defaults {
        variables.set(name, value);
    }
    // `variables.environment`: each environment variable is also a MAM variable.
    for (name, value) in env::vars_os() {
        variables.set(name.as_bytes(), value.as_bytes());
    }
    for (name, value) in exports {
        variables.set(name.as_bytes(), value);
    }
    for (name, value) in &options.assignments {
        variables.set(name, value);
    }
    // `variables.mamakeargs`: `MAMAKEARGS` is set last, so that nothing overrides it.
    variables.set(b"MAMAKEARGS", &options.handed_down.join(&b' '));
    variables
}

/// `variables.pwd`: keeps the inherited `PWD` if it names the working directory. The inherited value
/// preserves any symbolic links that the user followed to reach that directory.
fn working_directory(variables: &Variables) -> Result<Vec<u8>> {
    match variables.get(b"PWD") {
        Some(pwd) if same_file(text::path(pwd), Path::new(".")) => Ok(pwd.to_vec()),
        _ => env::current_dir()
            .map(|folder| folder.into_os_string().into_vec())
            .map_err(system("cannot determine PWD")),
    }
}
