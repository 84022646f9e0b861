//! Tests `mamtest` and the reference interpreter in special environments: in containers, as another
//! user, with unusual mounts, and under job control (Ctrl-Z and `fg`). A test is ignored if this
//! machine lacks the tool or the privilege that it needs.

use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use libtest_mimic::Trial;
use predicates::str::contains;
use rustix::process::{Pid, Signal, WaitOptions, kill_process_group, waitpid};

use crate::support::{Desk, GREETING, MAMTEST};

/// Shell code that succeeds if the tests may create process and mount namespaces.
const CONTAINERS: &str = "unshare -pfm --mount-proc mount -t tmpfs none /proc";
/// Shell code that succeeds if the tests run as a user other than root, or can switch to one.
const ORDINARY_USER: &str = r#"[ "$(id -u)" != 0 ] || setpriv --reuid=65534 true"#;

pub fn trials() -> Vec<Trial> {
    // Each entry has the name of a test, shell code that must succeed for the test to run, and the
    // test's function.
    let tests: [(&str, &str, fn()); 13] = [
        ("a_signal_ends_the_first_process_of_a_container", CONTAINERS, first_process),
        ("a_signal_stops_all_actions_without_proc", CONTAINERS, without_proc),
        (
            "a_case_known_to_exhaust_memory_is_skipped_without_proc",
            CONTAINERS,
            memory_hog_without_proc,
        ),
        ("a_noexec_tmpdir_is_avoided_or_reported", CONTAINERS, noexec),
        ("the_suite_passes_with_bash_as_sh", "unshare -m mount --bind /bin/bash /bin/sh", bash),
        ("touch_needs_only_write_permission", "setpriv --reuid=65534 true", target_of_another_user),
        (
            "a_user_can_replay_into_a_read_only_folder",
            "setpriv --reuid=65534 true",
            replay_into_read_only_folder,
        ),
        ("a_read_only_output_folder_is_built_again", ORDINARY_USER, read_only_outputs),
        ("graphviz_shows_names_as_they_are", "dot -V", graphviz),
        ("an_implementation_can_catch_sigcont", "perl -e 1", caught_sigcont),
        ("ctrl_z_and_fg_never_hang_the_suite", "true", suspended_suite),
        ("ctrl_z_and_fg_never_hang_the_start_of_a_run", "true", suspended_start),
        ("ctrl_z_and_fg_never_hang_the_reference", "true", suspended_build),
    ];
    tests.map(|(name, requirement, test)| crate::trial(name, requirement, test)).into()
}

/// Runs the shell code `code`. `within` is a prefix for the shell's command line, such as `unshare -m`,
/// and may be empty. In `code`, `$0` is `mamtest`, and `real/mamake` is the reference.
fn shell(desk: &Desk, within: &str, code: &str) -> Assert {
    let mut words = within.split_whitespace().chain(["sh", "-c", code, MAMTEST]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(desk.path(".")).timeout(Duration::from_secs(300)).assert()
}

fn first_process() {
    let desk = Desk::new();
    desk.write("Mamfile", "make a\nexec - : > a; kill 1; sleep 100\ndone\n");
    shell(&desk, "unshare -pf --mount-proc", "exec real/mamake").code(143);
    assert!(!desk.path("a").exists());
    desk.write("slow.case", "shell kill 1; sleep 100\n");
    shell(&desk, "unshare -pf --mount-proc", r#"exec "$0" run --cases slow.case"#).code(143);
}

fn without_proc() {
    let desk = Desk::with_case(GREETING);
    let action = "sh -c 'echo $$ > pid; kill $0; exec sleep 100' $PPID; :";
    desk.write("Mamfile", format!("make a\nexec - {action}\ndone\n"));
    let code = r#"mount -t tmpfs none /proc; real/mamake; echo $?; kill -0 $(cat pid) || "$0" run --cases cases"#;
    shell(&desk, "unshare -pfm", code).stdout(contains("143\n")).stdout(contains("1 passed"));
}

fn memory_hog_without_proc() {
    let desk = Desk::with_case("run\n");
    desk.write("cases/two.case", "run\n");
    let deviation = "[[deviation]]\nname = 'hog'\nreason = 'It is.'\ncases = ['one']";
    let pin = "one = [{ levels = '0', step = 1, status = 'stopped for too much memory' }]";
    desk.write("p.toml", format!("format = 2\n{deviation}\n[pins]\n{pin}\n"));
    let options = "--cases cases --profile p.toml";
    desk.mamtest(&format!("bundle suite {options}")).success();
    for code in
        ["sh suite/run /bin/true", &format!(r#""$0" run --format tap --impl true {options}"#)]
    {
        shell(&desk, "", code).code(1).stdout(contains("not ok 1 - one"));
        shell(&desk, "unshare -pfm", &format!("mount -t tmpfs none /proc; {code}"))
            .success()
            .stdout(contains("ok 1 - one # SKIP the system does not tell how much memory"));
    }
}

fn noexec() {
    let desk = Desk::new();
    let mount = "mount -t tmpfs -o noexec none";
    shell(&desk, "unshare -m", &format!(r#"{mount} tmp; TMPDIR=$PWD/tmp "$0" run probe/"#))
        .success();
    let everywhere =
        format!(r#"exec 3< "$0"; {mount} /tmp; {mount} /var/tmp; TMPDIR= /dev/fd/3 run"#);
    shell(&desk, "unshare -m", &everywhere).code(2).stderr(contains("noexec"));
}

fn bash() {
    shell(&Desk::new(), "unshare -m", r#"mount --bind /bin/bash /bin/sh && "$0" run"#).success();
}

fn target_of_another_user() {
    let desk = Desk::new();
    desk.write("Mamfile", "make out\nmakp Mamfile\nexec - : > out\ndone\n");
    let code = r#"cp "$0" mamake; touch -t 200101010000 out; chmod 666 out; chmod 755 .
        setpriv --reuid=65534 ./mamake --touch && ./mamake -n"#;
    shell(&desk, "", code).success().stdout("touch out\n");
}

fn replay_into_read_only_folder() {
    let desk = Desk::new();
    let first = "make a\nexec - mkdir locked; : > locked/a; chmod a-w locked; : > a\ndone\n";
    let second =
        "make b\nmakp in\nexec - chmod u+w locked; : > locked/b; chmod a-w locked; : > b\ndone\n";
    desk.write("tree/Mamfile", [first, second].concat());
    desk.write("tree/in", "");
    let replay = "./mamtest compare tree --replay rec --impl reference";
    let code = format!(r#"cp "$0" .; chmod -R a+rwX .; TMPDIR=tmp setpriv --reuid=65534 {replay}"#);
    shell(&desk, "", &code).success().stdout(contains("The builds agree."));
    desk.assert_tidy();
}

fn read_only_outputs() {
    let desk = Desk::new();
    let action = "mkdir -p dist; cp in dist/x; chmod -R a-w dist";
    desk.write("tree/Mamfile", format!("make dist/x\nmakp in\nexec - {action}\ndone\n"));
    let code = r#"cp "$0" .; chmod -R a+rwX .; [ "$(id -u)" != 0 ] || as='setpriv --reuid=65534'
        for text in old new; do echo $text > tree/in; TMPDIR=tmp $as ./mamtest build tree out || exit; done
        cat out/dist/x; chmod -R u+w out"#;
    shell(&desk, "", code).success().stdout("new\n");
}

fn graphviz() {
    let desk = Desk::new();
    desk.write("Mamfile", "make %a virtual\nmake &lt; virtual\ndone\ndone\n");
    let outcome = shell(&desk, "", "real/mamake --graph | dot -Tsvg").success();
    outcome.stdout(contains(">%a</text>")).stdout(contains(">&amp;lt;</text>"));
}

/// Checks that the implementation under test can catch SIGCONT, which fails if `mamtest` leaves that
/// signal blocked. The implementation is a Perl script, because some shells unblock every signal when
/// they start and would hide the bug.
fn caught_sigcont() {
    let desk = Desk::with_case("run\n");
    desk.program(
        "catcher",
        "#!/usr/bin/env perl\n$SIG{CONT} = sub { exit }; kill CONT => $$; exit 1",
    );
    let mut command = desk.command("run --cases cases --impl ./catcher");
    command.process_group(0);
    Command::from_std(command).assert().success().stdout(contains("1 passed"));
}

fn suspended_suite() {
    let desk = Desk::new();
    desk.write("many.case", "shell :\n".repeat(1500));
    suspend_and_resume_until_exit(desk.command("run --cases many.case"));
}

fn suspended_start() {
    let desk = Desk::new();
    desk.write("one.case", "shell :\n");
    for _ in 0..100 {
        suspend_and_resume_until_exit(desk.command("run --cases one.case"));
    }
}

fn suspended_build() {
    let desk = Desk::new();
    let words: String = (0..1500).map(|number| format!(" {number}")).collect();
    desk.write("Mamfile", format!("loop n{words}\nmake %{{n}} virtual\nexec - :\ndone\ndone\n"));
    let mut command = desk.command("");
    command.arg0("mamake");
    suspend_and_resume_until_exit(command);
}

/// Runs `command`, and repeatedly suspends and resumes it until it exits. The exit status must be 0.
/// Like a shell, this function sends SIGCONT only after it has seen the process stop.
fn suspend_and_resume_until_exit(mut command: std::process::Command) {
    command.process_group(0).stdout(Stdio::null()).stderr(Stdio::null());
    let job = Pid::from_child(&command.spawn().unwrap());
    // The pauses are in microseconds. The shortest ones let a SIGTSTP arrive while the process is
    // still handling the previous SIGCONT.
    for pause in [0, 30, 0, 100, 0, 300, 1000].into_iter().cycle() {
        thread::sleep(Duration::from_micros(pause));
        kill_process_group(job, Signal::TSTP).unwrap();
        let state_change = (0..150_000).find_map(|_| {
            thread::sleep(Duration::from_micros(200));
            waitpid(Some(job), WaitOptions::UNTRACED | WaitOptions::NOHANG).unwrap()
        });
        let _ = kill_process_group(
            job,
            if state_change.is_some() { Signal::CONT } else { Signal::KILL },
        );
        let (_, status) = state_change.expect("it neither stops nor ends");
        if !status.stopped() {
            return assert_eq!(status.exit_status(), Some(0));
        }
    }
}
