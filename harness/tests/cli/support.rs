//! Helpers for the tests that start `mamtest`. Most tests work in a `Desk`, which is a temporary
//! folder.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use serde_json::Value;
use tempfile::TempDir;

pub const MAMTEST: &str = env!("CARGO_BIN_EXE_mamtest");

/// A small case that the reference interpreter passes at every level. Its one action prints `hello`.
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

/// The id of the failing case of `Desk::hostile`, as reports print it.
pub const HOSTILE_ID: &str = "<script>x\"'&]]> # TODO \\x0aok 1";

/// A temporary folder in which a test writes files and runs `mamtest`. Its subfolder `tmp` is the
/// `TMPDIR` of those runs, and `real/mamake` is a symbolic link that starts the reference.
pub struct Desk {
    folder: TempDir,
    /// The value of `MAMAKE_EDITION` for runs of `mamtest`. If it is empty, that variable is not set
    /// for them.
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

    /// Returns a new temporary folder in which the file `cases/one.case` holds `source`.
    pub fn with_case(source: &str) -> Desk {
        let desk = Desk::new();
        desk.write("cases/one.case", source);
        desk
    }

    /// Returns a desk with one case that passes and one that fails. The name and the output of the
    /// failing case contain control characters and the markup of every report format, to test that
    /// reports escape them.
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

    /// Writes an executable shell script. In `code`, `$real` is the path of the reference, and `$desk`
    /// is the path of this folder.
    pub fn script(&self, name: &str, code: &str) {
        let desk = self.folder.path().display();
        self.program(name, &format!("#!/bin/sh\ndesk='{desk}'\nreal=$desk/real/mamake\n{code}\n"));
    }

    /// Writes an executable file. A child process does the writing. If this process opened the file, a
    /// child that another thread forks could inherit the descriptor, and running the file would then
    /// fail with ETXTBSY.
    pub fn program(&self, name: &str, content: &str) {
        let mut shell = Command::new("sh");
        shell.args(["-c", r#"cat > "$0" && chmod +x "$0""#]).arg(self.path(name));
        shell.write_stdin(content).assert().success();
    }

    /// Returns a command that runs `mamtest` in this folder. `arguments` is split into words as a shell
    /// would split it.
    pub fn command(&self, arguments: &str) -> std::process::Command {
        let mut command = std::process::Command::new(MAMTEST);
        command.args(shlex::split(arguments).unwrap());
        command
            .current_dir(self.folder.path())
            .env("TMPDIR", self.path("tmp"))
            .env("XDG_CACHE_HOME", self.path("cache"))
            .env_remove("CLICOLOR_FORCE");
        if !self.edition.is_empty() {
            command.env("MAMAKE_EDITION", self.edition);
        }
        command
    }

    /// Runs `mamtest`, and checks that it leaves no temporary files.
    pub fn mamtest(&self, arguments: &str) -> Assert {
        let outcome = Command::from_std(self.command(arguments)).assert();
        self.assert_tidy();
        outcome
    }

    /// Checks that the desk's `TMPDIR` is empty.
    pub fn assert_tidy(&self) {
        let left: Vec<_> = fs::read_dir(self.path("tmp")).unwrap().collect();
        assert!(left.is_empty(), "left in TMPDIR: {left:?}");
    }

    /// Runs `mamtest`, checks that it exits with `status`, and returns its standard output.
    pub fn stdout(&self, arguments: &str, status: i32) -> String {
        String::from_utf8(self.mamtest(arguments).code(status).get_output().stdout.clone()).unwrap()
    }

    /// Runs `mamtest` with `--format json` inserted after the first word of `arguments`. Checks that it
    /// exits with `status`, and returns the report.
    pub fn json(&self, arguments: &str, status: i32) -> Value {
        serde_json::from_str(&self.stdout(&arguments.replacen(' ', " --format json ", 1), status))
            .unwrap()
    }

    /// Runs `mamtest` in the same way as the method `json`. Returns a map from each case's id to its
    /// status, such as `pass` or `xfail`.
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

    /// A test's script can write process ids to the file `pids`. Checks that all those processes have
    /// ended.
    pub fn assert_all_dead(&self) {
        let pids = self.read("pids");
        assert!(!pids.is_empty());
        for pid in pids.split_whitespace() {
            let pid = rustix::process::Pid::from_raw(pid.parse().unwrap()).unwrap();
            assert!(rustix::process::test_kill_process(pid).is_err(), "{pid:?} lives");
        }
    }
}
