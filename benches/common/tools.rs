//! The build tools to time: the reference interpreter and, if they are available, the original
//! `mamake` (named by `MAMAKE_ORIGINAL`), ninja and GNU make.

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

pub struct Tool {
    pub name: &'static str,
    program: OsString,
    reads_mam: bool,
}

impl Tool {
    /// Returns the tools that are available, with the reference first.
    pub fn all() -> Vec<Tool> {
        let find_by_version = |program: &str, text: &str| -> Option<OsString> {
            let version = Command::new(program).arg("--version").output().ok()?;
            if String::from_utf8_lossy(&version.stdout).contains(text) {
                Some(program.into())
            } else {
                None
            }
        };
        // The path must be absolute, because the tools run in the folder of the generated tree.
        let original = env::var_os("MAMAKE_ORIGINAL")
            .and_then(|path| std::path::absolute(path).ok())
            .map(OsString::from);
        let tools = [
            ("reference", Some(env!("CARGO_BIN_EXE_mamtest-for-benches").into()), true),
            ("original", original, true),
            ("ninja", find_by_version("ninja", "."), false),
            ("make", find_by_version("make", "GNU"), false),
        ];
        tools
            .into_iter()
            .filter_map(|(name, program, reads_mam)| {
                Some(Tool { name, program: program?, reads_mam })
            })
            .collect()
    }

    /// Returns the tools to time with `jobs` parallel jobs. The original `mamake` is left out if
    /// `jobs` is above 1, because a parallel build of many quick actions makes it hang more often
    /// than not.
    pub fn for_jobs(jobs: usize) -> Vec<Tool> {
        Tool::all().into_iter().filter(|tool| jobs == 1 || tool.name != "original").collect()
    }

    pub fn run(&self, folder: &Path, jobs: usize) {
        let mut command = Command::new(&self.program);
        if self.reads_mam {
            command
                .arg0("mamake")
                .env("INSTALLROOT", folder)
                .env("PACKAGEROOT", folder)
                .env_remove("SHELL");
        }
        command
            .arg(format!("-j{jobs}"))
            .current_dir(folder)
            // Cargo sets `LD_LIBRARY_PATH`. Searching its folders would slow down the start of every
            // shell.
            .env_remove("LD_LIBRARY_PATH")
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        assert!(command.status().is_ok_and(|status| status.success()), "{} failed", self.name);
    }
}
