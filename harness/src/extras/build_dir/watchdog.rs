//! Ends a build whose `mamtest` is killed outright. Else it would go on, in a folder that is not locked.

use std::fs::File;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::Result;
use rustix::process::Pid;

use crate::support::suspension;

/// It waits for the end of its input, which only our death brings, and notes the time in a file.
const SCRIPT: &str = r#"read group && { read nothing; kill -s KILL -- "-$group"; }; echo > "$0""#;

pub struct Watchdog(Child);

impl Watchdog {
    /// It shares `lock`, and so holds that until the build is dead.
    pub fn start(lock: &File, end_file: &Path) -> Result<Watchdog> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT]).arg(end_file).process_group(0);
        shell.stdin(Stdio::piped()).stdout(lock.try_clone()?).stderr(Stdio::null());
        Ok(Watchdog(suspension::prepare(&mut shell).spawn()?))
    }

    pub fn guard(&mut self, group: Pid) -> Result<()> {
        let line = format!("{}\n", group.as_raw_pid());
        Ok(self.0.stdin.iter_mut().try_for_each(|input| input.write_all(line.as_bytes()))?)
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
