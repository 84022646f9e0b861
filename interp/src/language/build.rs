//! What a run sets up before it reads a Mamfile or looks for leaves: `options.directory`,
//! `variables.environment`, `variables.mamake`, `variables.pwd`, `levels.outside` and `actions.posix`.

use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::dialect::Dialect;
use super::options::Options;
use super::shell::{Exports, Shell};
use super::variables::Variables;
use super::viewpath::Viewpath;
use crate::diagnostic::{Cause, Result, system};
use crate::system::console::Console;
use crate::system::files::same_file;
use crate::system::jobs::{self, Jobs, Launch};
use crate::text;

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
    pub is_parallel: bool,
}

impl<'a> Build<'a> {
    pub fn new(options: &'a Options, console: &'a Console) -> Result<Build<'a>> {
        if let Some(directory) = &options.directory {
            env::set_current_dir(text::path(directory))
                .map_err(|_| Cause::CannotChangeDirectory.alone())?;
        }
        let mut dialect = Dialect::new(options.edition).adopting(options.adopted_clauses);
        let exports = exports(options, dialect);
        let mut variables = initial_variables(options, &exports);
        let working_directory = working_directory(&variables)?;
        variables.set(b"PWD", &working_directory);
        if let Some(value) = variables.get(LEVEL_VARIABLE)
            && let Some(warning) = dialect.set_level(value)
        {
            console.warning(&warning);
        }
        let viewpath = match variables.non_empty("VPATH") {
            Some(vpath) => Viewpath::new(vpath, &working_directory)?,
            None => Viewpath::default(),
        };
        Ok(Build {
            options,
            console,
            dialect,
            variables,
            viewpath,
            shell: Shell::new(&options.program, exports),
            jobs: Jobs::new(console)?,
            slots: options.job_limit.min(jobs::most_at_once()).max(1),
            is_parallel: options.job_limit > 1,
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

fn exports(options: &Options, dialect: Dialect) -> Exports {
    let mut exports = options.exports.clone();
    if dialect.exports_posixly_correct() {
        exports.push(("POSIXLY_CORRECT", b"y".to_vec()));
    }
    // A leaf has inherited them all. Even one export makes each job copy the whole environment.
    exports.retain(|(name, value)| env::var_os(name).as_deref() != Some(OsStr::from_bytes(value)));
    exports
}

/// Each source of variables overrides those before it.
fn initial_variables(options: &Options, exports: &Exports) -> Variables {
    let mut variables = Variables::default();
    variables.set(b"MAMAKE", &text::shell_word(&options.program));
    for (name, value) in &options.defaults {
        variables.set(name, value);
    }
    for (name, value) in env::vars_os() {
        variables.set(name.as_bytes(), value.as_bytes());
    }
    for (name, value) in exports {
        variables.set(name.as_bytes(), value);
    }
    for (name, value) in &options.assignments {
        variables.set(name, value);
    }
    variables.set(b"MAMAKEARGS", &options.handed_down.join(&b' '));
    variables
}

/// `PWD` if it is true, since it keeps the symbolic links that the user came through.
fn working_directory(variables: &Variables) -> Result<Vec<u8>> {
    match variables.get(b"PWD") {
        Some(pwd) if same_file(text::path(pwd), Path::new(".")) => Ok(pwd.to_vec()),
        _ => env::current_dir()
            .map(|folder| folder.into_os_string().into_vec())
            .map_err(system("cannot determine PWD")),
    }
}
