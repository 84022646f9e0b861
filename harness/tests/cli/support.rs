use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use serde_json::Value;
use tempfile::TempDir;

pub const MAMTEST: &str = env!("CARGO_BIN_EXE_mamtest");

pub const GREETING: &str = "\
clauses: actions.exec
run
  stdout hello
-- Mamfile --
{{strict}}
make all virtual
  exec - echo hello
done all
";

pub const HOSTILE_ID: &str = "<script>x\"'&]]> # TODO \\x0aok 1";

/// A folder to work in, with its own `TMPDIR`, and the reference as `real/mamake`.
pub struct Desk {
    folder: TempDir,
    /// For `MAMAKE_EDITION`, unless it is empty.
    pub edition: &'static str,
}

impl Desk {
    pub fn new() -> Desk {
        let desk = Desk { folder: TempDir::new().unwrap(), edition: "" };
        fs::create_dir(desk.path("tmp")).unwrap();
        fs::create_dir(desk.path("real")).unwrap();
        symlink(MAMTEST, desk.path("real/mamake")).unwrap();
        desk
    }

    pub fn with_case(source: &str) -> Desk {
        let desk = Desk::new();
        desk.write("cases/one.case", source);
        desk
    }

    /// Beside a case that passes, one that fails, with markup of every report in its name and output.
    pub fn hostile() -> Desk {
        let desk = Desk::with_case(GREETING);
        let output = concat!(
            r#"printf 'ok 1\nBail out!\n</pre><script>alert(1)</script>]]>""#,
            r"\033[2J\001\000\377\r\357\277\277\n'"
        );
        desk.write(
            "cases/<script>x\"'&]]> # TODO \nok 1.case",
            format!("shell {output}; {output} >&2\n"),
        );
        desk
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// In `code`, `$real` is the reference and `$desk` this folder.
    pub fn script(&self, name: &str, code: &str) {
        let desk = self.folder.path().display();
        self.program(name, &format!("#!/bin/sh\ndesk='{desk}'\nreal=$desk/real/mamake\n{code}\n"));
    }

    /// Written by a child, since a program that another thread's child holds open cannot run.
    pub fn program(&self, name: &str, content: &str) {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"cat > "$0" && chmod +x "$0""#]).arg(self.path(name));
        shell.write_stdin(content).assert().success();
    }

    pub fn command(&self, arguments: &str) -> std::process::Command {
        let mut command = std::process::Command::new(MAMTEST);
        command.args(shlex::split(arguments).unwrap());
        command
            .current_dir(self.folder.path())
            .env("TMPDIR", self.path("tmp"))
            .env("XDG_CACHE_HOME", self.path("cache"))
            .envs(Some(("MAMAKE_EDITION", self.edition)).filter(|_| !self.edition.is_empty()))
            .env_remove("CLICOLOR_FORCE");
        command
    }

    pub fn mamtest(&self, arguments: &str) -> Assert {
        let outcome = Command::from_std(self.command(arguments)).assert();
        self.assert_tidy();
        outcome
    }

    pub fn assert_tidy(&self) {
        let left: Vec<_> = fs::read_dir(self.path("tmp")).unwrap().collect();
        assert!(left.is_empty(), "left in TMPDIR: {left:?}");
    }

    pub fn stdout(&self, arguments: &str, status: i32) -> String {
        String::from_utf8(self.mamtest(arguments).code(status).get_output().stdout.clone()).unwrap()
    }

    pub fn json(&self, arguments: &str, status: i32) -> Value {
        serde_json::from_str(&self.stdout(&arguments.replacen(' ', " --format json ", 1), status))
            .unwrap()
    }

    /// Each case's id and status.
    pub fn statuses(&self, arguments: &str, status: i32) -> BTreeMap<String, String> {
        let report = self.json(arguments, status);
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        report["cases"]
            .as_array()
            .unwrap()
            .iter()
            .map(|case| (text(&case["id"]), text(&case["status"])))
            .collect()
    }

    /// Checks that the processes whose ids a script has written to `pids` are gone.
    pub fn assert_all_dead(&self) {
        let pids = self.read("pids");
        assert!(!pids.is_empty());
        for pid in pids.split_whitespace() {
            let pid = rustix::process::Pid::from_raw(pid.parse().unwrap()).unwrap();
            assert!(rustix::process::test_kill_process(pid).is_err(), "{pid:?} lives");
        }
    }
}
