//! The fresh folder and the fixed environment in which a case runs.
//!
//! The sandbox keeps cases independent and repeatable. It is not a security boundary: cases run shell
//! code with the user's permissions.

mod clock;
pub mod folder;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::Result;
use bstr::ByteSlice;
use folder::Folder;
use mamake_common::text::path;

use crate::conformance::case::template::Context;
use crate::conformance::case::{self, Program};
use crate::conformance::sanitizer;
use crate::support::cleanup::Scratch;
use crate::support::implementation::{self, Implementation};
use crate::support::process;
use crate::support::scope::{EDITION_VARIABLE, Edition, Level};

/// The variables that a case inherits from the user's environment. Coverage tools, sanitizers and
/// emulators need them, and they do not affect a build.
const INHERITED: [&str; 4] =
    ["LLVM_PROFILE_FILE", "GCOV_PREFIX", "ASAN_SYMBOLIZER_PATH", "QEMU_LD_PREFIX"];

pub const PROGRAM_VARIABLE: &str = "MAMTEST_PROGRAM";

pub struct Sandbox<'a> {
    pub folder: Folder,
    pub environment: BTreeMap<OsString, OsString>,
    pub working_folder: PathBuf,
    pub setting: Setting,
    pub sanitizer_log: PathBuf,
    implementation: &'a Implementation,
    temporary: PathBuf,
    _scratch: [Scratch; 2],
}

/// The values for placeholders such as `{{root}}` in a case. [`Context`] holds the same values, but
/// borrows them.
#[derive(Clone)]
pub struct Setting {
    pub level: Level,
    pub root: PathBuf,
    pub search_path: OsString,
}

impl Setting {
    pub fn context(&self) -> Context<'_> {
        let root = self.root.as_os_str().as_bytes();
        Context { level: self.level, root, search_path: self.search_path.as_bytes() }
    }
}

/// Returns the environment variables that tell an implementation the install folder, the package
/// folder, the locale and the edition.
pub fn build_variables(root: &Path, edition: Edition) -> Vec<(&'static str, OsString)> {
    let mut variables: Vec<(&str, OsString)> = vec![
        ("INSTALLROOT", root.join("install").into()),
        ("PACKAGEROOT", root.join("package").into()),
        ("LC_ALL", "C".into()),
    ];
    if edition != Edition::default() {
        variables.push((EDITION_VARIABLE, edition.to_string().into()));
    }
    variables
}

impl<'a> Sandbox<'a> {
    pub fn new(
        implementation: &'a Implementation,
        edition: Edition,
        level: Level,
    ) -> Result<Sandbox<'a>> {
        let scratch = [
            Scratch::within(implementation.scratch_folder())?,
            Scratch::within(implementation.scratch_folder())?,
        ];
        let [root, temporary] = scratch.each_ref().map(|folder| folder.path().to_owned());
        let search_path = implementation.search_path(&root.join("bin"))?;
        let own = [
            ("PATH", search_path.clone()),
            ("HOME", temporary.with_extension("home").into()),
            (PROGRAM_VARIABLE, implementation.link_target().into()),
            ("TMPDIR", temporary.clone().into()),
            // Without this, on macOS a program with AddressSanitizer prints a line as it starts.
            ("MallocNanoZone", "0".into()),
        ];
        let inherited = INHERITED.into_iter().filter_map(|name| Some((name, env::var_os(name)?)));
        let sanitizer_log = temporary.with_extension("report");
        let variables = build_variables(&root, edition).into_iter().chain(own).chain(inherited);
        let variables = variables.chain(sanitizer::variables(&sanitizer_log));
        let mut environment: BTreeMap<OsString, OsString> =
            variables.map(|(name, value)| (name.into(), value)).collect();
        for (name, value) in &implementation.environment {
            environment.insert(name.into(), value.into());
        }
        Ok(Sandbox {
            environment,
            sanitizer_log,
            working_folder: root.clone(),
            folder: Folder::new(root.clone()),
            setting: Setting { level, root, search_path },
            implementation,
            temporary,
            _scratch: scratch,
        })
    }

    pub fn command(&self, program: &Program) -> Result<Command> {
        let mut command;
        match program {
            Program::Implementation(arguments) => {
                let words = case::split(&arguments.render(self.setting.context()))?;
                command = self.implementation.command();
                command.args(words.iter().map(|word| path(word)));
            }
            Program::Shell(code) => {
                command = Command::new("/bin/sh");
                command.arg("-c").arg(path(&code.render(self.setting.context())));
            }
        }
        command.env_clear().envs(&self.environment).current_dir(&self.working_folder);
        process::without_inheritance(&mut command);
        Ok(command)
    }

    /// Replaces the paths in `text` that differ between runs or machines with fixed placeholders.
    pub fn portable(&self, text: &[u8]) -> Vec<u8> {
        let own_name = self.implementation.own_name();
        let program = self.implementation.program();
        let paths = [
            (self.setting.search_path.as_os_str(), "{{path}}"),
            (self.setting.root.as_os_str(), "{{root}}"),
            (self.temporary.as_os_str(), "{{tmp}}"),
            (own_name.as_os_str(), implementation::NAME),
            (program.as_os_str(), "{{program}}"),
        ];
        paths.iter().fold(text.to_vec(), |text, (path, name)| text.replace(path.as_bytes(), name))
    }

    pub fn temporary_files(&self) -> Vec<Vec<u8>> {
        let entries = fs::read_dir(&self.temporary).into_iter().flatten().flatten();
        entries.map(|entry| entry.file_name().into_encoded_bytes()).collect()
    }
}
