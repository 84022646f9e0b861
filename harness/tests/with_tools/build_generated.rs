//! Tests `mamtest build` with random edits between builds, and with random failures and signals during
//! builds. A rebuild in the existing copy (the folder `kept`) must give the same files as a build in a
//! fresh copy, and no build may change the user's own files.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use proptest::collection::vec;
use proptest::prelude::*;
use tempfile::TempDir;
use walkdir::WalkDir;

use crate::seeds::{let_children_be_interrupted, seeded};

/// The source files. The first two must exist, and the others are optional (`dontcare`).
const SOURCES: [&str; 4] = ["a", "sub/b", "c", "sub/deep/d"];
const RULES: usize = 3;

/// A change that the user makes between builds. The numbers are indices of sources or of rules.
#[derive(Clone, Debug)]
enum Edit {
    Write(usize),
    WriteKeepingSizeAndMtime(usize),
    ReplaceByOlder(usize),
    SetMtimeInFuture(usize),
    Remove(usize),
    ToggleMode(usize),
    Swap(usize, usize),
    LinkTo(usize, usize),
    LinkOutside(usize),
    ReplaceOutside,
    ReplaceByFolder(usize),
    ChangeAction(usize),
    ChangeVariable,
    TogglePrerequisite(usize, usize),
    PutOldOutputInTree(usize),
    Commit,
    WriteInCopy(usize),
    RemoveFromCopy(usize),
    AddOwnFileToCopy,
}

/// Something that disturbs a build at the moment when an action has written half of its target.
#[derive(Clone, Debug)]
enum Incident {
    Signal(&'static str),
    KillImplementation,
    SaveInTree(usize),
    /// The action runs `git clean` and `git checkout`. If git reached the user's repository, this would
    /// undo the user's edits and remove all untracked files.
    GitClean,
    Fail,
}

#[derive(Clone, Debug)]
struct Step {
    edits: Vec<Edit>,
    incident: Option<(Incident, usize)>,
}

/// The kind of git checkout that holds the user's tree.
#[derive(Clone, Copy, Debug)]
enum Checkout {
    None,
    Clone,
    Worktree,
    Subfolder,
}

fn edit() -> impl Strategy<Value = Edit> {
    (0..19, 0..SOURCES.len(), 0..SOURCES.len(), 0..RULES).prop_map(|(kind, one, other, rule)| {
        let all = [
            Edit::Write(one),
            Edit::WriteKeepingSizeAndMtime(one),
            Edit::ReplaceByOlder(one),
            Edit::SetMtimeInFuture(one),
            Edit::Remove(one),
            Edit::ToggleMode(one),
            Edit::Swap(one, other),
            Edit::LinkTo(one, other),
            Edit::LinkOutside(one),
            Edit::ReplaceOutside,
            Edit::ReplaceByFolder(one),
            Edit::ChangeAction(rule),
            Edit::ChangeVariable,
            Edit::TogglePrerequisite(rule, one),
            Edit::PutOldOutputInTree(rule),
            Edit::Commit,
            Edit::WriteInCopy(one),
            Edit::RemoveFromCopy(one),
            Edit::AddOwnFileToCopy,
        ];
        all[kind as usize].clone()
    })
}

fn step() -> impl Strategy<Value = Step> {
    let incident = prop_oneof![
        3 => prop::sample::select(&["INT", "TERM", "HUP", "KILL"][..]).prop_map(Incident::Signal),
        1 => Just(Incident::KillImplementation),
        2 => (0..SOURCES.len()).prop_map(Incident::SaveInTree),
        1 => Just(Incident::GitClean),
        1 => Just(Incident::Fail),
    ];
    (vec(edit(), 1..3), prop::option::weighted(0.5, (incident, 0..RULES)))
        .prop_map(|(edits, incident)| Step { edits, incident })
}

/// The user's tree, and the state from which its Mamfile is generated.
struct World {
    top: TempDir,
    tree: PathBuf,
    checkout: Checkout,
    /// A counter that is written to each changed source, so that every new content is unique.
    serial: u32,
    variable: u32,
    actions: [u32; RULES],
    prerequisites: [[bool; SOURCES.len()]; RULES],
    /// The files that the user has added to the copy. No build may remove them.
    own_files: Vec<PathBuf>,
}

impl World {
    fn new(checkout: Checkout) -> World {
        let top = TempDir::new().unwrap();
        let tree = top.path().join("user/tree");
        let mut world = World {
            top,
            tree,
            checkout,
            serial: 1000,
            variable: 0,
            actions: [0; RULES],
            prerequisites: [[true, false, true, false], [false, true, false, true], [false; 4]],
            own_files: Vec::new(),
        };
        world.shell(match checkout {
            Checkout::None => "mkdir -p user/tree",
            Checkout::Clone => "git init -q user/tree",
            Checkout::Subfolder => "git init -q user; mkdir user/tree",
            Checkout::Worktree => {
                "git init -q user/main; cd user/main; git commit -qm empty --allow-empty; git worktree add -q ../tree"
            }
        });
        for file in SOURCES.into_iter().chain(["base", "../outside"]) {
            world.write(&world.tree.join(file));
        }
        world.apply(&Edit::ChangeVariable);
        world.apply(&Edit::Commit);
        world
    }

    fn command(&self, code: &str) -> Command {
        let mut shell = Command::new("sh");
        shell.args(["-ec", code]).current_dir(self.top.path()).env_clear();
        shell.env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", self.top.path());
        for role in ["AUTHOR", "COMMITTER"] {
            shell
                .env(format!("GIT_{role}_NAME"), "a")
                .env(format!("GIT_{role}_EMAIL"), "a@example.invalid");
        }
        shell.env("MAMTEST", env!("CARGO_BIN_EXE_mamtest")).env("TMPDIR", self.top.path());
        shell
    }

    fn shell(&self, code: &str) {
        let output = self.command(code).output().unwrap();
        assert!(output.status.success(), "{code}: {output:?}");
    }

    /// Removes any file, link or folder at `path`, and writes a file with new content there.
    fn write(&mut self, path: &Path) {
        remove(path);
        self.serial += 1;
        fs::write(path, format!("{}\n", self.serial)).unwrap();
    }

    fn write_mamfile(&self) {
        let mut text = format!("setv MAMAKE_STRICT 5\nsetv V {}\nmakp base\n", self.variable);
        for (index, source) in SOURCES.iter().enumerate() {
            text += &format!("makp {source}{}\n", if index < 2 { "" } else { " dontcare" });
        }
        for rule in 0..RULES {
            let sources =
                SOURCES.iter().zip(self.prerequisites[rule]).filter(|(_, is_used)| *is_used);
            let earlier = (0..rule).map(|earlier| format!("t{earlier}"));
            text += &format!("make t{rule}\nprev base\n");
            for name in sources.map(|(name, _)| name.to_string()).chain(earlier) {
                text += &format!("prev {name}\n");
            }
            text += &format!(
                "exec - echo %{{V}} {} > %{{@}}\n\
                 exec - test %{{@}} != \"$AT\" || . \"$INCIDENT\"\n\
                 exec - for f in %{{^}}; do test -x $f && echo x; cat $f 2>/dev/null || echo none; done >> %{{@}}\n\
                 done\n",
                self.actions[rule]
            );
        }
        text +=
            "make version virtual\nexec - git rev-parse HEAD > version 2>/dev/null || :\ndone\n";
        if fs::read_to_string(self.tree.join("Mamfile")).ok().as_ref() != Some(&text) {
            fs::write(self.tree.join("Mamfile"), text).unwrap();
        }
    }

    fn apply(&mut self, edit: &Edit) {
        let tree = self.tree.clone();
        let copy = self.top.path().join("kept");
        let source = |index: usize| tree.join(SOURCES[index]);
        let long_ago = |years: u64| UNIX_EPOCH + Duration::from_secs(years * 365 * 86_400);
        match *edit {
            Edit::Write(one) => self.write(&source(one)),
            Edit::WriteKeepingSizeAndMtime(one) if source(one).is_file() => {
                let mtime = source(one).metadata().unwrap().modified().unwrap();
                self.serial += 1;
                fs::write(source(one), format!("{}\n", self.serial)).unwrap();
                set_mtime(&source(one), mtime);
            }
            Edit::ReplaceByOlder(one) => {
                self.write(&source(one));
                set_mtime(&source(one), long_ago(30));
            }
            Edit::SetMtimeInFuture(one) if source(one).is_file() => {
                set_mtime(&source(one), SystemTime::now() + Duration::from_secs(3600));
            }
            Edit::Remove(one) => remove(&source(one)),
            Edit::ToggleMode(one) if source(one).is_file() => {
                let mode = source(one).metadata().unwrap().mode() ^ 0o111;
                fs::set_permissions(source(one), Permissions::from_mode(mode)).unwrap();
            }
            Edit::Swap(one, other) => {
                let (one, other, spare) = (source(one), source(other), tree.join("spare"));
                for (from, to) in [(&one, &spare), (&other, &one), (&spare, &other)] {
                    let _ = fs::rename(from, to);
                }
            }
            Edit::LinkTo(one, other) => {
                remove(&source(one));
                symlink(source(other), source(one)).unwrap();
            }
            Edit::LinkOutside(one) => {
                remove(&source(one));
                symlink(tree.join("../outside"), source(one)).unwrap();
            }
            Edit::ReplaceOutside => {
                self.write(&tree.join("../outside"));
                set_mtime(&tree.join("../outside"), long_ago(30));
            }
            Edit::ReplaceByFolder(one) => {
                remove(&source(one));
                self.write(&source(one).join("inner"));
            }
            Edit::ChangeAction(rule) => self.actions[rule] += 1,
            Edit::ChangeVariable => self.variable += 1,
            Edit::TogglePrerequisite(rule, one) => self.prerequisites[rule][one] ^= true,
            Edit::PutOldOutputInTree(rule) => {
                self.write(&tree.join(format!("t{rule}")));
                set_mtime(&tree.join(format!("t{rule}")), long_ago(20));
            }
            Edit::Commit if !matches!(self.checkout, Checkout::None) => {
                self.shell("cd user/tree; git add -A; git commit -qm more --allow-empty");
            }
            Edit::WriteInCopy(one) if source(one).exists() => self.write(&copy.join(SOURCES[one])),
            Edit::RemoveFromCopy(one) => remove(&copy.join(SOURCES[one])),
            Edit::AddOwnFileToCopy => {
                let file = copy.join(format!("sub/mine{}", self.serial));
                self.write(&file);
                self.own_files.push(file);
            }
            _ => {}
        }
        self.write_mamfile();
    }

    /// Runs `mamtest build` with the build folder `out`, and returns its exit status and its standard
    /// error. `incident` is a disturbance, such as a signal, with the number of the rule whose action
    /// triggers it. Also checks that the user's files are unchanged, unless the incident itself writes
    /// to the tree.
    fn build(
        &mut self,
        out: &str,
        options: &str,
        incident: Option<&(Incident, usize)>,
    ) -> (Option<i32>, String) {
        let mut command = self
            .command(&format!("export OUTER=$$; exec $MAMTEST build user/tree {out} {options}"));
        let mut before = Some(files(&self.top.path().join("user"), true));
        if let Some((incident, rule)) = incident {
            let code = match incident {
                Incident::Signal(signal) => format!("kill -s {signal} $OUTER; sleep 60"),
                Incident::KillImplementation => "kill -s KILL $PPID; exit".to_owned(),
                Incident::Fail => "exit 3".to_owned(),
                Incident::GitClean => {
                    self.own_files.clear();
                    "git clean -fdxq; git checkout -q .; git commit -qam x --allow-empty; exit 3"
                        .to_owned()
                }
                Incident::SaveInTree(one) => {
                    before = None;
                    self.serial += 1;
                    let file = self.tree.join(SOURCES[*one]);
                    format!("rm -rf {0}; echo {1} > {0}", file.display(), self.serial)
                }
            };
            // Pass the incident's shell code in a file. The code may contain a path into the user's
            // tree. If it were in an environment variable, `mamtest` would rewrite that path to point
            // into the copy.
            let script = self.top.path().join("incident");
            fs::write(&script, code).unwrap();
            command.env("AT", format!("t{rule}")).env("INCIDENT", script);
        }
        let output = command.output().unwrap();
        assert!(
            before.is_none_or(|before| before == files(&self.top.path().join("user"), true)),
            "the user's files changed"
        );
        (output.status.code(), String::from_utf8_lossy(&output.stderr).into_owned())
    }
}

/// Removes any file, link or folder at `path`, and makes sure that the parent folder exists.
fn remove(path: &Path) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

fn set_mtime(path: &Path, mtime: SystemTime) {
    File::open(path).unwrap().set_modified(mtime).unwrap();
}

/// Describes the mode and the content of each file under `folder`. If `is_exact` is true, the
/// description includes the mtime and the ctime. If it is false, some files are skipped: the Mamfile,
/// hidden files such as `.git`, and the user's own files in the copy.
fn files(folder: &Path, is_exact: bool) -> BTreeMap<PathBuf, String> {
    let is_wanted = |entry: &walkdir::DirEntry| {
        let name = entry.file_name().to_string_lossy();
        is_exact || !(name.starts_with('.') || name.starts_with("mine") || name == "Mamfile")
    };
    let entries =
        WalkDir::new(folder).min_depth(1).into_iter().filter_entry(is_wanted).map(Result::unwrap);
    let described = entries.map(|entry| {
        let file = entry.metadata().unwrap();
        let content = fs::read(entry.path()).unwrap_or_default();
        let timestamps =
            is_exact.then(|| (file.modified().unwrap(), file.ctime(), file.ctime_nsec()));
        let description =
            format!("{:o} {:?} {timestamps:?}", file.mode(), String::from_utf8_lossy(&content));
        (entry.path().strip_prefix(folder).unwrap().to_owned(), description)
    });
    described.collect()
}

fn check(checkout: Checkout, options: &str, steps: &[Step]) -> Result<(), TestCaseError> {
    let_children_be_interrupted();
    let mut world = World::new(checkout);
    // The implementation `careless` kills its whole process group with SIGKILL when it is interrupted,
    // so it never removes a half-written target.
    world.shell(
        r#"ln -s "$MAMTEST" mamake
        printf '#!/bin/sh\n%s\n' "trap 'kill -s KILL 0' INT TERM HUP" \
            '(trap "" INT TERM HUP; exec "${0%/*}/mamake" "$@") & wait $!' > careless
        chmod +x careless"#,
    );
    prop_assert_eq!(world.build("kept", options, None).0, Some(0));
    for step in steps {
        for edit in &step.edits {
            world.apply(edit);
        }
        if let Some(incident) = &step.incident {
            world.build("kept", options, Some(incident));
        }
        let (status, stderr) = world.build("kept", options, None);
        let fresh = world.top.path().join("fresh");
        let _ = fs::remove_dir_all(&fresh);
        prop_assert_eq!(status, world.build("fresh", "", None).0, "{}", stderr);
        prop_assert!(matches!(status, Some(0 | 1)), "{}", stderr);
        if status == Some(0) {
            prop_assert_eq!(
                files(&world.top.path().join("kept"), false),
                files(&fresh, false),
                "{}",
                stderr
            );
        }
        prop_assert!(world.own_files.iter().all(|file| file.exists()), "{}", stderr);
    }
    Ok(())
}

fn checkout() -> impl Strategy<Value = Checkout> {
    prop::sample::select(&[Checkout::Clone, Checkout::Worktree, Checkout::Subfolder][..])
}

proptest! {
    #![proptest_config(seeded(32))]
    fn a_rebuild_matches_a_fresh_build_in_a_checkout(checkout in checkout(), steps in vec(step(), 1..6)) {
        check(checkout, "", &steps)?;
    }
}

proptest! {
    #![proptest_config(seeded(8))]
    fn a_rebuild_matches_a_fresh_build_outside_a_checkout(steps in vec(step(), 1..6)) {
        check(Checkout::None, "", &steps)?;
    }
}

proptest! {
    // This test generates few inputs, because it is slow. With `--impl`, each build after an edit waits
    // until the clock reaches the next second.
    #![proptest_config(seeded(5))]
    fn a_rebuild_matches_a_fresh_build_if_the_implementation_leaves_partial_files(steps in vec(step(), 2..4)) {
        check(Checkout::Clone, "--impl ./careless", &steps)?;
    }
}

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let mut trials = requiring!(
        crate::GIT;
        a_rebuild_matches_a_fresh_build_in_a_checkout,
        a_rebuild_matches_a_fresh_build_if_the_implementation_leaves_partial_files,
    );
    trials.extend(requiring!("true"; a_rebuild_matches_a_fresh_build_outside_a_checkout));
    trials
}
