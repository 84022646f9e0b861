//! Builds the C projects in `corpus/` with the reference interpreter and the machine's C compiler. The
//! tests run the resulting programs, and check which targets are rebuilt after a change.

#[path = "cli/environment.rs"]
mod environment;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{env, iter};

use assert_cmd::Command;
use assert_cmd::assert::Assert;
use predicates::prelude::*;
use predicates::str::contains;
use tempfile::TempDir;
use walkdir::WalkDir;

const STRICT_C: &str = "-std=c90 -pedantic -Wall -Wextra -Werror";
const MINUTE: Duration = Duration::from_secs(60);

/// A temporary copy of one project, and the options for `mamake` with which it is built.
struct Project {
    scratch: TempDir,
    root: PathBuf,
    options: &'static [&'static str],
}

struct Build {
    /// The sorted names of the rules whose actions ran, without any leading `%{INSTALLROOT}`.
    made: Vec<String>,
    stdout: String,
}

impl Build {
    /// Reads the names of the rules from the trace headers, which are lines such as
    /// `# Mamfile: 2-5: make main.o`.
    fn from_output(trace: &[u8], stdout: &[u8]) -> Build {
        let trace = String::from_utf8_lossy(trace);
        let mut made: Vec<String> = trace
            .lines()
            .filter_map(|line| line.strip_prefix("# ")?.split_once(": make "))
            .map(|(_, rule)| rule.trim_start_matches("%{INSTALLROOT}").to_owned())
            .collect();
        made.sort();
        Build { made, stdout: String::from_utf8_lossy(stdout).into_owned() }
    }
}

impl Project {
    fn copy(name: &str, options: &'static [&'static str]) -> Project {
        let scratch = TempDir::new().unwrap();
        let root = scratch.path().join(name);
        let original = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name);
        for file in files_in(&original) {
            let copy = root.join(file.strip_prefix(&original).unwrap());
            fs::create_dir_all(copy.parent().unwrap()).unwrap();
            fs::copy(file, copy).unwrap();
        }
        fs::create_dir(scratch.path().join("bin")).unwrap();
        symlink(env!("CARGO_BIN_EXE_mamtest"), scratch.path().join("bin/mamake")).unwrap();
        Project { scratch, root, options }
    }

    /// Returns a command that runs in the project's folder. It inherits only `PATH`, because any other
    /// environment variable could override a `setv`.
    fn command(&self, program: &str) -> Command {
        let inherited = env::var_os("PATH").unwrap();
        let path = iter::once(self.scratch.path().join("bin")).chain(env::split_paths(&inherited));
        let mut command = Command::new(program);
        command.env_clear().env("PATH", env::join_paths(path).unwrap()).env("CCFLAGS", STRICT_C);
        command.current_dir(&self.root).timeout(5 * MINUTE);
        command
    }

    fn build(&self) -> Build {
        let has_script = self.root.join("build").exists();
        let mut command = self.command(if has_script { "sh" } else { "mamake" });
        if has_script {
            command.arg("./build");
        }
        command.args(self.options);
        let outcome = command.assert().success().stderr(contains("mamake: ").not());
        let output = outcome.get_output();
        Build::from_output(&output.stderr, &output.stdout)
    }

    /// Runs `mamtest build`, which builds a copy of the project in the folder `out` next to the
    /// project.
    fn build_a_copy(&self, options: &[&str]) -> Assert {
        self.command(env!("CARGO_BIN_EXE_mamtest"))
            .args(["build", ".", "../out"])
            .args(options)
            .assert()
    }

    /// Makes `file` newer than all other files of the project, and then builds.
    fn build_after_touching(&self, file: &str) -> Build {
        let now = SystemTime::now();
        let backdate =
            |file: &Path, time_ago| File::open(file).unwrap().set_modified(now - time_ago).unwrap();
        for other in files_in(&self.root) {
            backdate(&other, 2 * MINUTE);
        }
        backdate(&self.root.join(file), MINUTE);
        self.build()
    }

    /// Each pair holds a file and a list of rules. For each pair, touches the file and checks that a
    /// build runs the actions of exactly those rules.
    #[track_caller]
    fn assert_rebuilds(&self, expectations: &[(&str, &str)]) {
        for (file, rules) in expectations {
            assert_eq!(self.build_after_touching(file).made, sorted(rules), "touched {file}");
        }
    }

    fn program(&self, file: &str, arguments: &str) -> Command {
        let mut command = self.command(self.root.join(file).to_str().unwrap());
        command.args(arguments.split_whitespace());
        command
    }

    fn contents(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        files_in(&self.root).map(|file| (file.clone(), fs::read(file).unwrap())).collect()
    }
}

fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> {
    WalkDir::new(folder).into_iter().map(|entry| entry.unwrap().into_path()).filter(|p| p.is_file())
}

fn sorted(words: &str) -> Vec<&str> {
    let mut words: Vec<&str> = words.split_whitespace().collect();
    words.sort();
    words
}

fn check_voyage(options: &'static [&'static str]) {
    let project = Project::copy("voyage", options);
    let sources = project.contents();
    let check_program = || {
        project
            .program("out/bin/voyage", "Lisbon Tokyo Cairo Sydney Mumbai")
            .assert()
            .success()
            .stdout(
                "Lisbon to Cairo: 3797 km, course 92\n\
             Cairo to Mumbai: 4358 km, course 96\n\
             Mumbai to Tokyo: 6723 km, course 59\n\
             Tokyo to Sydney: 7826 km, course 170\n\
             total: 22704 km, 12259 nautical miles\n",
            );
    };
    project.build();
    check_program();
    let mut unknown_city = project.program("out/bin/voyage", "Oslo Atlantis");
    unknown_city.assert().code(1).stderr(contains("Atlantis: unknown city"));

    let mut outside_build_folder = project.contents();
    outside_build_folder.retain(|file, _| !file.starts_with(project.root.join("out")));
    assert!(outside_build_folder == sources, "the build wrote among the sources");
    assert_eq!(project.build().made, sorted(""));

    project.assert_rebuilds(&[
        ("src/cmd/voyage/main.c", "main.o voyage /bin/voyage"),
        (
            "src/lib/libsphere/course.c",
            "obj/course.o libsphere.a /lib/libsphere.a voyage /bin/voyage",
        ),
        (
            "src/lib/libsphere/units.txt",
            "units.h obj/distance.o libsphere.a /include/ast/units.h /lib/mam/sphere
             /lib/libsphere.a main.o voyage /bin/voyage",
        ),
        (
            "src/lib/libsphere/sphere.h",
            "obj/course.o obj/distance.o libsphere.a /include/ast/sphere.h /lib/mam/sphere
             /lib/libsphere.a shortest.o lookup.o libroute.a /lib/libroute.a
             main.o voyage /bin/voyage",
        ),
        (
            "src/lib/libroute/mkcities.c",
            "mkcities cities.h lookup.o libroute.a /lib/libroute.a voyage /bin/voyage",
        ),
        ("src/cmd/INIT/header-rules.sh", "/bin/header-rules /lib/mam/sphere /lib/mam/route"),
    ]);
    check_program();
}

#[test]
fn voyage() {
    check_voyage(&[]);
}

#[test]
fn voyage_in_parallel() {
    check_voyage(&["-j4"]);
}

#[test]
fn voyage_has_the_same_bytes_however_it_is_built() {
    let mut project = Project::copy("voyage", &[]);
    project.build();
    let serial = project.contents();
    fs::remove_dir_all(project.root.join("out")).unwrap();
    project.options = &["-j4", "--edition", "2026-03"];
    project.build();
    let parallel = project.contents();

    let files = serial.keys().chain(parallel.keys());
    let differing: Vec<_> = files.filter(|&file| serial.get(file) != parallel.get(file)).collect();
    assert!(differing.is_empty(), "{differing:#?}");
}

fn check_numerals(options: &'static [&'static str]) {
    let project = Project::copy("numerals", options);
    let check_program = || {
        project.program("numerals", "1994").assert().success().stdout(
            "binary: 11111001010\nenglish: one thousand nine hundred ninety-four\nroman: MCMXCIV\n",
        );
    };
    project.build();
    check_program();
    assert_eq!(project.build().made, sorted(""));

    project.assert_rebuilds(&[
        ("notation.h", "binary.o english.o roman.o libnotations.a main.o numerals"),
        ("Mamfile", "notations.def main.o numerals"),
    ]);
    let build = project.build_after_touching("roman.c");
    assert_eq!(build.made, sorted("roman.o libnotations.a numerals"));
    // The action passes `%{?}` to `ar`, whose option `v` prints a line for each member that it
    // replaces.
    let replaced: Vec<_> = build.stdout.lines().filter(|line| line.starts_with("r - ")).collect();
    assert_eq!(replaced, ["r - roman.o"]);

    fs::remove_file(project.root.join("libnotations.a")).unwrap();
    project.assert_rebuilds(&[("roman.c", "roman.o libnotations.a numerals")]);
    check_program();
}

#[test]
fn numerals() {
    check_numerals(&[]);
}

#[test]
fn numerals_in_parallel() {
    check_numerals(&["-j4"]);
}

#[test]
fn rpn() {
    let project = Project::copy("rpn", &[]);
    assert_eq!(project.build().stdout, "rpn: check passed\n");
    project.program("rpn", "5 ! 84 gcd 2 ^ 25 + sqrt 1 - 8 /").assert().success().stdout("1.5\n");
    project.program("rpn", "1 +").assert().code(1).stderr(contains("+: too few operands"));

    // The rule `check` is virtual, so its action runs in every build.
    assert_eq!(project.build().made, sorted("check"));
    project.assert_rebuilds(&[
        ("arithmetic.c", "arithmetic.o rpn check"),
        ("operator.h", "main.o operators.o rpn check"),
        ("operators.txt", "operators.c operators.o rpn check"),
    ]);
}

#[test]
fn digest() {
    let project = Project::copy("digest", &[]);
    project.build();
    let sums = "crc32 cbf43926 adler32 091e01de bytes 9\n";
    project.program("bin/digest", "").write_stdin("123456789").assert().success().stdout(sums);
    project.program("bin/digest", "-V").assert().success().stdout("digest 1.0\n");
    assert_eq!(project.build().made, sorted(""));

    let all_that_includes_sums_h = "main.o adler32.o crc32.o libsums.a digest bin/digest";
    project.assert_rebuilds(&[
        ("main.c", "main.o digest bin/digest"),
        ("mktable.c", "mktable crctable.h crc32.o libsums.a digest bin/digest"),
        ("sums.h", all_that_includes_sums_h),
    ]);

    // Once the optional header exists, it causes rebuilds like any other header.
    fs::write(project.root.join("local.h"), "").unwrap();
    project.assert_rebuilds(&[("local.h", all_that_includes_sums_h)]);
}

#[test]
fn tally_is_built_wholly_by_the_reference_at_the_edition_of_its_own_mamake() {
    let project = Project::copy("tally", &[]);
    let sources = project.contents();
    let made = || {
        let outcome = project.build_a_copy(&[]).success();
        let outcome = outcome.stderr(contains("edition 2024-07").and(contains("5 invocations")));
        Build::from_output(&outcome.get_output().stdout, b"").made
    };
    let all = "install /bin/mkdir mamake /bin/mamake count.o /lib/libcount.a /bin/tally";
    assert_eq!(made(), sorted(all));
    let mut tally = project.program("../out/arch/host/bin/tally", "");
    tally.write_stdin("one two  three\n").assert().success().stdout("3\n");
    assert_eq!(made(), sorted("install /bin/mkdir"));
    assert!(project.contents() == sources, "the user's tree has changed");

    let edited = project.root.join("src/cmd/tally/tally.c");
    File::open(&edited).unwrap().set_modified(SystemTime::now() + MINUTE).unwrap();
    assert_eq!(made(), sorted("install /bin/mkdir /bin/tally"));
}

#[test]
fn tally_fails_though_its_script_reports_success() {
    let project = Project::copy("tally", &[]);
    fs::write(project.root.join("src/cmd/tally/tally.c"), "no C").unwrap();
    project.build_a_copy(&[]).code(1).stderr(contains("failed with status 1"));
}

#[test]
fn tally_is_built_in_a_cleared_environment_and_in_a_folder_of_any_name() {
    let project = Project::copy("tally", &[]);
    let path = format!("PATH={}", env::var("PATH").unwrap());
    let command = ["--", "env", "-i", &path, "sh", "bin/package", "make"];
    project.build_a_copy(&command).success().stderr(contains("5 invocations"));
    let mut mamtest = project.command(env!("CARGO_BIN_EXE_mamtest"));
    mamtest.args(["races", "."]).args(command).assert().success();

    let mut mamtest = project.command(env!("CARGO_BIN_EXE_mamtest"));
    let stand_in = "cc -o m src/cmd/INIT/mamake.c && env -i ./m -V";
    mamtest.args(["build", ".", "../\"é\\??-", "--", "sh", "-c", stand_in]);
    mamtest.assert().success().stdout(contains("reference"));
}

#[test]
fn tally_fails_on_an_unknown_target_as_under_its_own_mamake() {
    let project = Project::copy("tally", &[]);
    let script = project.root.join("bin/package");
    let code = fs::read_to_string(&script).unwrap();
    fs::write(script, code.replace("-K install", "-K").replace("| tee", ">")).unwrap();
    project.build_a_copy(&["--", "bin/package", "make", "install"]).success();
    project.build_a_copy(&["--", "bin/package", "make", "tally"]).code(1).stdout(
        predicate::str::starts_with("mamake: warning: tally: missing prerequisite\n")
            .and(contains("\nmamake: don't know how to make tally\n")),
    );
}

#[test]
fn tally_fails_if_a_later_edition_is_requested() {
    let outcome = Project::copy("tally", &[]).build_a_copy(&["--edition", "2024-12"]);
    outcome.code(1).stdout(contains("K: unknown option"));
}

#[test]
fn compare_races_and_bench_work_on_tally() {
    let project = Project::copy("tally", &[]);
    for (arguments, verdict) in [
        ("compare . --impl mamake", "The builds agree."),
        ("races .", "Nothing went wrong"),
        ("bench . --runs 1 --jobs 1", "reference"),
    ] {
        let mut mamtest = project.command(env!("CARGO_BIN_EXE_mamtest"));
        mamtest.args(arguments.split(' ')).assert().success().stdout(contains(verdict));
    }
}
