//! Tests `mamake` when system calls fail, when it starts in an unusual state, and when its input is far
//! beyond its limits. It must keep working or print a clear error, and must never hang or panic.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use predicates::prelude::*;
use predicates::str::contains;
use tempfile::TempDir;

const TWO_JOBS: &str =
    "setv MAMAKE_STRICT 5\nloop n a b\nmake %{n} notrace\nexec - echo %{n}; : > %{n}\ndone\ndone\n";

/// Runs shell code in a temporary folder that holds `mamfile`, and checks that nothing panics. In
/// `code`, `$0` is the path of `mamake`.
fn shell(mamfile: &str, code: &str) -> Assert {
    let folder = TempDir::with_prefix("a földer ").unwrap();
    fs::write(folder.path().join("Mamfile"), mamfile).unwrap();
    let mut command = Command::new("/bin/sh");
    command
        .env_clear()
        .env("PATH", "/usr/bin:/bin")
        // Several tests fill a GiB of memory, which is much faster if glibc asks for huge pages.
        .env("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")
        .current_dir(&folder)
        .timeout(Duration::from_secs(120));
    command
        .args(["-c", code, env!("CARGO_BIN_EXE_mamake")])
        .assert()
        .stderr(contains("panicked").not())
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /dev/full")]
fn a_full_disk_is_an_error() {
    for options in ["-n", "-j2", "--list"] {
        shell(TWO_JOBS, &format!(r#""$0" {options} > /dev/full"#))
            .code(1)
            .stderr(contains("No space left"));
    }
    shell(TWO_JOBS, r#""$0" --trace /dev/full"#).code(1).stderr(contains("cannot write the trace"));
    shell(TWO_JOBS, r#"MAMAKE_TRACE=/dev/full "$0" -j2"#).code(1).stdout(contains("a\n"));
    shell(TWO_JOBS, r#""$0" 2> /dev/full && ls a b"#).success();
}

#[test]
fn a_build_succeeds_with_an_unwritable_tmpdir() {
    let long_action =
        format!("{TWO_JOBS}make c notrace\nexec - : {} > c\ndone\n", "x".repeat(200_000));
    shell(&long_action, r#"TMPDIR=/no/such/folder "$0" -j2 && ls a b c"#).success();
}

#[test]
fn a_closed_pipe_is_a_failure_with_a_message_only_if_sigpipe_is_ignored() {
    let closed = r#"mkfifo gone; { read _ < gone; "$0" -j2; echo "status $?" >&2; } | { exec <&-; echo > gone; }"#;
    let error_message = || contains("cannot write to standard output");
    shell(TWO_JOBS, closed).stderr(error_message().not().and(contains("status 1")));
    shell(TWO_JOBS, &format!("trap '' PIPE; {closed}"))
        .stderr(error_message().and(contains("status 1")));
}

#[test]
fn a_stdout_that_is_open_only_for_reading_is_an_error() {
    shell(TWO_JOBS, r#"mkfifo pipe; exec 3<> pipe; "$0" -n 1< pipe"#)
        .code(1)
        .stderr(contains("cannot write to standard output"));
}

#[test]
fn a_non_blocking_stdout_loses_nothing() {
    let (mut reader, writer) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&writer, true).unwrap();
    let mut program = std::process::Command::new(env!("CARGO_BIN_EXE_mamake"))
        .args(["-n", "-f", "-"])
        .stdin(Stdio::piped())
        .stdout(writer)
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let code = "x".repeat(500_000);
    writeln!(program.stdin.take().unwrap(), "make a virtual\nexec - {code}\ndone").unwrap();
    // Read in very small pieces, so that `mamake` repeatedly finds the pipe full.
    let mut piece = [0; 16];
    let mut total = 0;
    while let length @ 1.. = reader.read(&mut piece).unwrap() {
        total += length;
    }
    assert!(program.wait().unwrap().success());
    assert_eq!(total, code.len() + 1);
}

#[test]
fn a_signal_does_not_wait_for_a_stalled_reader() {
    let mamfile = "setv MAMAKE_STRICT 5\nmake slow\nexec - : > slow; echo > begun; sleep 1000\ndone\n\
                   make loud\nexec - read _ < begun; yes | head -n 500000; : > loud\ndone\n";
    let code = r#"mkfifo out begun; "$0" -j2 > out & exec < out; read _; kill $!; wait $!; echo $?; ls slow"#;
    shell(mamfile, code).failure().stdout("143\n");
}

#[test]
fn the_error_for_a_missing_shell_names_its_path() {
    shell(TWO_JOBS, r#"SHELL=/no/sh "$0" -j2"#)
        .code(127)
        .stderr(contains("/no/sh: cannot run the shell"));
}

#[test]
#[allow(unsafe_code, reason = "std has no safe way to set a child's limits")]
#[cfg_attr(target_os = "illumos", ignore = "setrlimit cannot limit the number of processes")]
fn a_failed_fork_is_an_error() {
    // The process limit does not apply to root, so a test that runs as root switches to another user.
    // That user may be unable to enter the checkout, so the test runs a copy of the program.
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("Mamfile"), TWO_JOBS).unwrap();
    let mut copy = Command::new("/bin/sh");
    copy.args(["-c", r#"cp "$0" program; chmod -R a+rwX ."#, env!("CARGO_BIN_EXE_mamake")]);
    copy.current_dir(&folder).assert().success();
    let mut command = std::process::Command::new(folder.path().join("program"));
    command.arg("-j2").env_clear().current_dir(&folder);
    if rustix::process::geteuid().is_root() {
        command.uid(65534);
    }
    #[cfg(not(target_os = "illumos"))]
    {
        use rustix::process::{Resource, Rlimit, setrlimit};
        let one = Rlimit { current: Some(1), maximum: Some(1) };
        // SAFETY: `setrlimit` may be called between `fork` and `exec`.
        unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Nproc, one)?)) };
    }
    Command::from_std(command).assert().code(1).stderr(contains("fork() failed"));
}

#[test]
fn more_jobs_than_descriptors_still_all_run() {
    let words: Vec<_> = (0..80).map(|number| number.to_string()).collect();
    let mamfile = format!(
        "setv MAMAKE_STRICT 5\nloop n {}\nmake %{{n}}\nexec - sleep 0.3; : > %{{n}}\ndone\ndone\n",
        words.join(" ")
    );
    shell(&mamfile, r#"ulimit -n 64; "$0" -j100 && test -f 79"#).success();
}

#[test]
#[allow(unsafe_code, reason = "std has no safe way to set a child's signal mask")]
fn a_blocked_sigchld_does_not_cause_a_hang() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("Mamfile"), "make a\nexec - sleep 0.1; : > a\ndone\n").unwrap();
    let mut command = std::process::Command::new(env!("CARGO_BIN_EXE_mamake"));
    command.current_dir(&folder);
    // SAFETY: `sigemptyset` initialises the set, and the mask may be changed between `fork` and `exec`.
    unsafe {
        command.pre_exec(|| {
            let mut set: libc::sigset_t = std::mem::zeroed();
            libc::sigemptyset(&mut set);
            libc::sigaddset(&mut set, libc::SIGCHLD);
            libc::sigprocmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
            Ok(())
        });
    }
    Command::from_std(command).timeout(Duration::from_secs(120)).assert().success();
}

#[test]
fn a_signal_does_not_kill_inherited_children() {
    let code = r#"mkfifo go back; ( { read _ < go; echo alive > back; } & exec "$0" ); echo > go; cat back"#;
    shell("make a\nexec - kill $PPID; sleep 100\ndone\n", code).stdout("alive\n");
}

#[test]
fn mamake_does_not_wait_for_a_daemon() {
    let mamfile = "setv MAMAKE_STRICT 5\nmake a\nexec - read _ < stop & : > a\ndone\n";
    shell(mamfile, r#"mkfifo stop; "$0" -j2 && echo > stop"#).success();
}

/// Shell code that runs `mamake` with at most 2 GiB of address space.
const CAPPED: &str = r#"ulimit -v 2097152 2>/dev/null; "$0" MAMAKE_STRICT=5"#;

/// Returns `count` copies of `line`, in which each `N` is replaced with the number of the copy.
fn numbered(count: usize, line: &str) -> String {
    (0..count).map(|number| line.replace('N', &number.to_string())).collect()
}

/// Returns lines that set the variable `v` to two bytes, and then double its length `times` times.
fn doubling(times: usize) -> String {
    format!("setv v xx\n{}", "loop v %{v}%{v}\n".repeat(times))
}

/// Checks that `mamfile` is refused within 2 GiB of memory, with `message` and the value of the limit.
fn assert_refused(mamfile: &str, message: &str) {
    shell(mamfile, CAPPED).code(1).stderr(contains(message).and(contains("the limit is")));
}

#[test]
fn nesting_past_a_limit_is_refused() {
    assert_refused(&numbered(300_000, "make tN virtual\n"), "blocks nested too deeply");
    let references = format!("setv v {}{}\n", "%{u-".repeat(100_000), "}".repeat(100_000));
    assert_refused(&references, "references nested too deeply");
    assert_refused("incl Mamfile\n", "includes nested too deeply");
    let long_lines = doubling(24) + "setv a %{v}\nincl again\n";
    shell(&long_lines, &format!("echo 'setv a %{{v}}\nincl again' > again; {CAPPED}"))
        .code(1)
        .stderr(contains("includes nested too deeply"));
}

#[test]
fn a_value_or_a_line_past_its_limit_is_refused() {
    assert_refused(&doubling(60), "expanded value too long");
    shell("", r#"yes | tr -d '\n' | { ulimit -v 2097152 2>/dev/null; "$0" -f -; }"#)
        .code(1)
        .stderr(contains("line too long"));
}

#[test]
fn many_large_values_are_refused() {
    for lines in [
        numbered(100, "setv vN %{v}\n"),
        numbered(100, "make tN virtual\nexec - %{v}\n"),
        "loop w x %{v}\n".repeat(100),
    ] {
        assert_refused(&(doubling(24) + &lines), "too much memory");
    }
}

#[test]
fn many_large_names_are_refused() {
    let large_rule = "make %{v} virtual\nexec - :\ndone\n".to_owned();
    for lines in [
        numbered(100, "make N%{v} virtual\ndone\n"),
        large_rule + &numbered(100, "make tN virtual\nprev %{v}\n"),
    ] {
        assert_refused(&(doubling(24) + &lines), "too much memory");
    }
}

#[test]
fn a_loop_over_millions_of_words_needs_little_memory() {
    let mamfile = format!(
        "setv v0 x\n{}loop word %{{v24}}\nstop\n",
        (0..24).map(|n| format!("setv v{} %{{v{n}}} %{{v{n}}}\n", n + 1)).collect::<String>()
    );
    shell(&mamfile, r#"ulimit -v 500000 2>/dev/null; "$0" MAMAKE_STRICT=5"#)
        .code(1)
        .stderr(contains("stop: unknown command"));
}

#[test]
fn library_lists_past_a_limit_are_refused_within_two_gibibytes() {
    let doubling = r#"echo -lm > l0.req; for n in $(seq 23); do echo "-ll$((n-1)) -ll$((n-1))" > l$n.req; done"#;
    let oversized_inputs = [
        ("echo -ll23 > u$n.req; echo bind -lu$n", "too much memory"),
        ("echo -ll23 -lu$((n+1)) > u$n.req; echo bind -lu1", "expanded value too long"),
    ];
    for (each, message) in oversized_inputs {
        let mamfile = format!("for n in $(seq 99); do {each}; done > Mamfile");
        shell(
            "",
            &format!(r#"{doubling}; {mamfile}; ulimit -v 2097152 2>/dev/null; "$0" INSTALLROOT=."#),
        )
        .code(1)
        .stderr(contains(message));
    }
}

#[test]
fn library_lists_nested_too_deeply_are_refused() {
    let chain = r#"for n in $(seq 1000); do echo "-l$((n+1))" > $n.req; done; "$0" INSTALLROOT=."#;
    shell("bind -l1\n", chain).code(1).stderr(contains("libraries nested too deeply"));
}

#[test]
fn library_files_count_towards_the_memory_limit() {
    let binds: String = (0..99).map(|number| format!("bind -lu{number}\n")).collect();
    let mamfile =
        format!("setv v xx\n{}setv mam_libbig %{{v}}\n{binds}", "loop v %{v}%{v}\n".repeat(23));
    let lists = "for n in $(seq 0 99); do echo -lbig > u$n.req; done";
    // In this test, the lists of files that `mamake` stores for the libraries take half of its memory.
    // The test checks that they count towards its memory limit. A `mamake` that did not count them
    // would still just fit in 2 GiB, and would pass. So `ulimit` allows only 1.5 GiB.
    let code =
        format!(r#"{lists}; ulimit -v 1572864 2>/dev/null; "$0" INSTALLROOT=. MAMAKE_STRICT=5"#);
    shell(&mamfile, &code).code(1).stderr(contains("too much memory"));
}
