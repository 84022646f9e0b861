//! The watchdog is a small shell process that kills the build if `mamtest` itself is killed, for
//! example by SIGKILL. Without the watchdog, the build would keep running in a folder that is no
//! longer locked.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::Result;
use rustix::process::Pid;

use crate::support::suspension;

/// The watchdog's script. It reads the build's process group, and then waits for the end of its
/// standard input, which comes only when `mamtest` dies. It then kills the group and writes the file
/// `$0`, whose mtime records when the build ended.
const SCRIPT: &str = r#"read group && { read nothing; kill -s KILL -- "-$group"; }; echo > "$0""#;

pub struct Watchdog(Child);

impl Watchdog {
    /// Starts the watchdog. It inherits `lock` as its standard output, so the build folder stays
    /// locked until the build has been killed.
    pub fn start(lock: &File, end_file: &Path) -> Result<Watchdog> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT]).arg(end_file).process_group(0);
        shell.stdin(Stdio::piped()).stdout(lock.try_clone()?).stderr(Stdio::null());
        Ok(Watchdog(suspension::prepare(&mut shell).spawn()?))
    }

    /// Gives the watchdog the process group that it must kill if we die.
    pub fn guard(&mut self, group: Pid) -> Result<()> {
        let line = format!("{}\n", group.as_raw_pid());
        if let Some(input) = &mut self.0.stdin {
            input.write_all(line.as_bytes())?;
        }
        Ok(())
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
