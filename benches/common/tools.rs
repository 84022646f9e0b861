//! The reference, and where present the original (`MAMAKE_ORIGINAL`), ninja and GNU make.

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
    /// The reference is the first.
    pub fn all() -> Vec<Tool> {
        let says = |program: &str, text: &str| {
            let version = Command::new(program).arg("--version").output();
            version
                .is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains(text))
                .then(|| program.into())
        };
        // Each tool runs in a folder of its own.
        let original = env::var_os("MAMAKE_ORIGINAL")
            .and_then(|path| std::path::absolute(path).ok())
            .map(OsString::from);
        let tools = [
            ("reference", Some(env!("CARGO_BIN_EXE_mamtest").into()), true),
            ("original", original, true),
            ("ninja", says("ninja", "."), false),
            ("make", says("make", "GNU"), false),
        ];
        tools
            .into_iter()
            .filter_map(|(name, program, reads_mam)| {
                Some(Tool { name, program: program?, reads_mam })
            })
            .collect()
    }

    /// On many quick actions the original's `-j` hangs more often than not.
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
            // Cargo sets it, and every shell would search it.
            .env_remove("LD_LIBRARY_PATH")
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        assert!(command.status().is_ok_and(|status| status.success()), "{} failed", self.name);
    }
}
