//! Builds a copy of a user's tree, so that every call of `mamake` in the build runs one chosen
//! implementation.
//!
//! Every build takes place under the same path, so that outputs which contain that path are the same in
//! every build. The build's calls of `mamake` go through a wrapper, the *relay* (see `relay.rs`), which
//! logs each run and starts the implementation.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, iter};

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;
use clap::Args;
use mamake::internals::ADOPT_VARIABLE;
use tempfile::TempDir;

use super::copy::{self, Listing, git};
use super::relay::{self, Invocation, Relay, Settings};
use super::relocation::Relocation;
use super::{bootstrap, hang};
use crate::support::cleanup::{self, Scratch};
use crate::support::implementation::{self, Implementation};
use crate::support::process::{self, Cue, End, Finished, Limits, Running, Watch};
use crate::support::scope::{EDITION_VARIABLE, Edition};
use crate::support::{progress, stderr, text, workers};

const MAX_OUTPUT_BYTES: usize = 256 << 20;

#[derive(Args, Debug)]
pub struct TreeOptions {
    /// The command that builds the tree [default: mamake, or bin/package make in a tree such as
    /// ksh's]
    #[arg(last = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
    /// The edition of the language: 2024-07, 2024-12 or 2026-03 [default: MAMAKE_EDITION, or else the
    /// edition of the tree's own mamake]
    #[arg(long, hide_possible_values = true)]
    pub edition: Option<Edition>,
    /// The time limit for one build
    #[arg(long, value_name = "SECONDS", default_value = "1800", value_parser = workers::parse_seconds)]
    pub timeout: Duration,
}

/// A user's tree, the path of its copy, and the command that builds the copy.
pub struct TreeCopy<'a> {
    options: &'a TreeOptions,
    /// The path of the tree as the user typed it.
    pub dir: &'a Path,
    /// The canonical path of the user's tree.
    pub original: PathBuf,
    /// The path of the copy.
    pub root: PathBuf,
    pub command: Vec<OsString>,
    pub edition: Option<Edition>,
    /// The clauses of the specification that the reference interpreter must follow although they are
    /// not part of `edition`. A tree's own `mamake` may date from between two editions, and mix their
    /// rules.
    pub adopted_clauses: Vec<&'static str>,
    pub relay: Relay,
    scratch: Scratch,
}

/// What one particular build adds to the tree's build command: the job count, environment variables,
/// and settings for what to record and when to stop.
#[derive(Default)]
pub struct CommandAdditions {
    /// The job count. For `None` or 1 no `-j` is passed, because an old implementation would reject
    /// that option.
    pub jobs: Option<usize>,
    pub variables: Vec<(&'static str, OsString)>,
    /// A condition on which the build is ended early.
    pub stop: Option<Cue>,
    pub shows_output: bool,
    /// Whether `variables` turn the build into a dry run.
    pub is_dry: bool,
    /// Whether to record how the build command starts each top-level (not recursive) run of `mamake`.
    /// `Relay::last_launch` returns the record.
    pub notes_launches: bool,
    /// Whether to record the time and memory that each run takes, for `Relay::costs`.
    pub measures_runs: bool,
    /// Whether to record the text of each script, for `Relay::scripts`.
    pub logs_scripts: bool,
    /// Whether each run of `mamake` asks the `mamtest build` process to look for targets that are out
    /// of date although their mtimes do not show it. `survey::protocol` defines the messages.
    pub checks_targets: bool,
    /// Whether to use the quicker hang test, `hang::early_test`. That test may raise a false alarm,
    /// so set this only for a build that can be retried.
    pub expects_hang: bool,
}

/// The result of one build.
pub struct Built {
    pub finished: Finished,
    /// The number of times that the implementation was started.
    pub invocations: usize,
}

impl Built {
    pub fn succeeded(&self) -> bool {
        self.finished.end == End::Exit(0)
    }

    pub fn action_count(&self) -> usize {
        self.output().lines().filter_map(stderr::parse_trace_header).count()
    }

    pub fn leaf_count(&self) -> usize {
        self.output().lines().filter(|line| line.starts_with(b"# ... making ")).count()
    }

    /// Returns an error if the build succeeded but started the implementation too few times, which
    /// means that some other `mamake` has done the work. One start is expected for the top folder, and
    /// one for each leaf (a subfolder that `mamake -r` builds).
    pub fn check_that_implementation_ran(&self, implementation: &Implementation) -> Result<()> {
        let (invocations, leaves) = (self.invocations, self.leaf_count());
        ensure!(
            invocations > leaves || !self.succeeded(),
            "{} did not run the whole build: \
             it was started {invocations} times, for {leaves} leaves and the top. \
             The command must find mamake through PATH, or put $MAMAKE_DEBUG_PREFIX before it",
            implementation.label
        );
        Ok(())
    }

    /// Returns standard output followed by standard error. Callers search both, because a build
    /// script may have redirected one stream to the other.
    pub fn output(&self) -> Vec<u8> {
        [&self.finished.stdout[..], b"\n", &self.finished.stderr].concat()
    }

    pub fn last_lines(&self) -> String {
        let output = self.output();
        let mut lines: Vec<&[u8]> =
            output.lines().rev().filter(|line| !line.is_empty()).take(12).collect();
        lines.reverse();
        text::excerpt(&lines.join(&b'\n'))
    }

    /// Describes how the build ended, in words that can follow "the build".
    pub fn ending(&self) -> String {
        match self.finished.end {
            End::Exit(0) => "succeeded".to_owned(),
            End::Exit(status) => format!("failed with status {status}"),
            end @ (End::Timeout | End::Hang) => end.to_string(),
            end => format!("was {end}"),
        }
    }
}

impl<'a> TreeCopy<'a> {
    pub fn new(dir: &'a Path, options: &'a TreeOptions) -> Result<TreeCopy<'a>> {
        let original =
            dir.canonicalize().with_context(|| format!("cannot read {}", dir.display()))?;
        ensure!(original.is_dir(), "{} is not a folder", dir.display());
        ensure!(
            !copy::is_build_dir(&original),
            "{} is a folder of 'mamtest build', and no source: name the tree that it is a copy of",
            dir.display()
        );
        let scratch = Scratch::new()?;
        let is_packaged = !original.join("Mamfile").exists()
            && original.join(bootstrap::USUAL_COMMAND[0]).is_file();
        let command = match &options.command[..] {
            [] if is_packaged => bootstrap::USUAL_COMMAND.map(OsString::from).to_vec(),
            given => given.to_vec(),
        };
        let (edition, adopted_clauses) = match options.edition {
            Some(edition) => (Some(edition), Vec::new()),
            None => edition_of(&original),
        };
        let root = scratch.path().join("tree");
        let relay = Relay::install(scratch.path().join("relay"))?;
        Ok(TreeCopy {
            options,
            dir,
            original,
            root,
            command,
            edition,
            adopted_clauses,
            relay,
            scratch,
        })
    }

    /// Returns the path for a temporary file of `mamtest`, outside the copy.
    pub fn scratch_path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Returns the temporary folder that holds the copy and the temporary files of `mamtest`.
    pub fn scratch_folder(&self) -> &Path {
        self.scratch.path()
    }

    /// Creates an empty folder outside the copy. It is removed together with the copy.
    pub fn new_folder(&self, prefix: &str) -> Result<PathBuf> {
        Ok(TempDir::with_prefix_in(prefix, self.scratch.path())?.keep())
    }

    pub fn clear(&self) -> Result<()> {
        if self.root.exists() {
            cleanup::remove_tree(&self.root)?;
        }
        Ok(())
    }

    /// Removes the copy if there is one, and makes a fresh copy.
    pub fn make_fresh_copy(&self) -> Result<()> {
        self.clear()?;
        self.listing(true)?.write()
    }

    /// Lists the files of the copy, and keeps the tree's own `mamake.c` if possible. The build compiles
    /// that file, so keeping it makes the build read the same headers as the user's own build does.
    ///
    /// The file can be kept if the tree's scripts put `$MAMAKE_DEBUG_PREFIX` before each `mamake`,
    /// because that variable lets us run the implementation instead. Otherwise the file is replaced
    /// with a small C program that starts the implementation.
    pub fn faithful_listing(&self) -> Result<Listing> {
        let may_clear_environment =
            self.command.iter().any(|word| Path::new(word).ends_with("env"));
        self.listing(may_clear_environment || !bootstrap::supports_debug_prefix(&self.original))
    }

    /// Lists the files of the copy. With `wants_stand_in`, the tree's `mamake.c` is replaced with the
    /// stand-in, a small C program that starts the implementation.
    pub fn listing(&self, wants_stand_in: bool) -> Result<Listing> {
        let nmake = self.original.join(bootstrap::NMAKE);
        let mut listing = Listing::of(&self.original, &self.root, &[&nmake])?;
        if wants_stand_in {
            bootstrap::add_stand_in(&mut listing);
        }
        Ok(listing)
    }

    /// Builds the copy and waits for the result. This is meant for a copy that is thrown away
    /// afterwards: a build that has to be stopped is killed at once, with no time to clean up.
    pub fn build(
        &self,
        implementation: &Implementation,
        extras: CommandAdditions,
    ) -> Result<Built> {
        let (mut running, watch) = self.start(implementation, extras)?;
        let end = running.wait(watch)?;
        let built = self.conclude(running.finish(end));
        built.check_that_implementation_ran(implementation)?;
        Ok(built)
    }

    /// Starts the build. The caller waits for it with the returned `Watch`, and then calls
    /// `conclude`.
    pub fn start(
        &self,
        implementation: &Implementation,
        extras: CommandAdditions,
    ) -> Result<(Running, Watch)> {
        let jobs = extras.jobs.filter(|&jobs| jobs > 1);
        let mut variables = extras.variables;
        let edition = self.edition.map(|edition| edition.to_string().into());
        if let Some(edition) = edition.or_else(|| env::var_os(EDITION_VARIABLE)) {
            variables.push((EDITION_VARIABLE, edition));
        }
        if !self.adopted_clauses.is_empty() {
            variables.push((ADOPT_VARIABLE, self.adopted_clauses.join(" ").into()));
        }
        let variables = variables.into_iter();
        let settings = Settings {
            program: implementation.program().into(),
            variables: variables.map(|(name, value)| (name.to_owned(), value)).collect(),
            jobs,
            notes_status: self.original.join(bootstrap::SOURCE).exists(),
            refuses_unknown_targets: bootstrap::refuses_unknown_targets(&self.original),
            notes_launches: extras.notes_launches,
            measures_runs: extras.measures_runs,
            logs_scripts: extras.logs_scripts,
            checks_targets: extras.checks_targets,
            is_direct: self.is_direct(),
        };
        self.relay.reset(&settings)?;
        if settings.notes_status {
            bootstrap::link_stand_in(&self.root, &self.relay.mamake())?;
        }
        let needs_relay =
            settings.measures_runs || settings.logs_scripts || settings.checks_targets;
        let skips_relay = self.is_direct() && !needs_relay;
        let program = if skips_relay { implementation.program() } else { self.relay.mamake() };
        let mut command = self.command(&program, jobs)?;
        if skips_relay {
            command.env(relay::NESTED_RUN_VARIABLE, "1");
        } else {
            command.env_remove(relay::NESTED_RUN_VARIABLE);
        }
        command.envs(settings.variables);
        if skips_relay && settings.notes_launches {
            self.relay.record_launch(&command)?;
        }
        let running = self.spawn(&mut command)?;
        if skips_relay {
            self.relay.log(Invocation::new(running.group().as_raw_pid() as u32, true, &command))?;
        }
        let test = if extras.expects_hang { hang::early_test } else { hang::test };
        let hangs = Some(test(self.relay.clone()));
        Ok((running, Watch { cue: extras.stop, hangs, echoes: extras.shows_output }))
    }

    /// Starts `command` without a terminal, and with the time and output limits of one build.
    pub fn spawn(&self, command: &mut Command) -> Result<Running> {
        let limits = Limits {
            time: self.options.timeout,
            output_bytes: MAX_OUTPUT_BYTES,
            guards_memory: false,
        };
        Running::start(process::without_terminal(command), limits)
            .with_context(|| format!("cannot run {}", command.get_program().display()))
    }

    /// Cleans up after a build and returns its result. AT&T's `bin/package` exits with 0 even if
    /// `mamake` has failed. So if the build command exited with 0, the result has the exit status of
    /// the last top-level run of `mamake` instead, provided that this status was recorded.
    pub fn conclude(&self, mut finished: Finished) -> Built {
        bootstrap::unlink_stand_in(&self.root);
        if let (End::Exit(0), Some(status)) = (finished.end, self.relay.status()) {
            finished.end = End::Exit(status);
        }
        Built { finished, invocations: self.relay.invocations().len() }
    }

    /// Whether the build command is `mamake` itself, as opposed to a script that calls it.
    fn is_direct(&self) -> bool {
        self.command.first().is_none_or(|program| program == implementation::NAME)
    }

    fn command(&self, mamake: &Path, jobs: Option<usize>) -> Result<Command> {
        let words = self.command.iter().map(|word| self.in_copy(word));
        let jobs = jobs.map(|jobs| format!("-j{jobs}"));
        let mut command;
        // The options of `mamake` end at its first operand, so `-j` must come first. A script such as
        // `bin/package` takes `-j` after its own arguments.
        if self.is_direct() {
            command = Command::new(mamake);
            command.arg0(implementation::NAME).args(jobs).args(words.skip(1));
            // The original `mamake` refuses to start without these two variables.
            for name in ["INSTALLROOT", "PACKAGEROOT"] {
                if env::var_os(name).is_none() {
                    command.env(name, &self.root);
                }
            }
        } else {
            // ksh's `bin/package` has no `#!` line, and only a shell can run such a script.
            command = Command::new("/bin/sh");
            command.args(["-c", r#"exec "$0" "$@""#]).args(words).args(jobs);
        }
        for (name, value) in env::vars_os() {
            let relocated = self.in_copy(&value);
            if relocated != value {
                command.env(name, relocated);
            }
        }
        for name in relay::OBSERVER_VARIABLES {
            command.env_remove(name);
        }
        let inherited = self.in_copy(&env::var_os("PATH").unwrap_or_default());
        let search_path =
            env::join_paths(iter::once(self.relay.bin()).chain(env::split_paths(&inherited)))?;
        git::confine(&mut command, &self.root)
            .current_dir(&self.root)
            .env("PWD", &self.root)
            .env("PATH", search_path)
            .env(bootstrap::PROGRAM_VARIABLE, self.relay.mamake())
            .env("MAMAKE_DEBUG_PREFIX", self.relay.prefix());
        Ok(command)
    }

    /// Returns `text` with each path into the user's tree changed to the same path in the copy.
    pub fn in_copy(&self, text: &OsString) -> OsString {
        // If the user reached the working directory through a symbolic link, paths that are based on
        // `PWD` name the tree differently from its canonical path.
        let logical = env::var_os("PWD")
            .map(|here| Path::new(&here).join(self.dir).components().collect::<PathBuf>());
        let relocation = Relocation {
            tree: &self.original,
            other_spelling: logical.as_deref(),
            copy: &self.root,
            scratch: self.scratch.path(),
        };
        OsString::from_vec(relocation.apply(text.as_bytes()))
    }

    /// Returns an error if the serial build `built` has failed. Call this when the rest of a `mamtest`
    /// command cannot work without that build. `lacking` says what is missing as a result. It completes
    /// the message "the serial build failed, so there is ...".
    pub fn require_success(&self, built: &Built, lacking: &str) -> Result<()> {
        let output = text::indented(&self.relative(&built.last_lines()), "    ");
        let ending = built.ending();
        ensure!(built.succeeded(), "the serial build {ending}, so there is {lacking}:\n{output}");
        Ok(())
    }

    /// Prepares `text` for a report: escapes control characters, and removes the path of the copy,
    /// which means nothing to the user.
    pub fn relative(&self, text: &str) -> String {
        let root = self.root.display().to_string();
        let text = text.replace(&format!("{root}/./"), "").replace(&format!("{root}/"), "");
        text::inert(&text.replace(&root, "."))
    }
}

/// Returns the edition of the tree's own `mamake`. That program may date from between two editions, so
/// this also returns the clauses of other editions that it follows. If `MAMAKE_EDITION` has chosen an
/// edition, the result is `None` and an empty list.
fn edition_of(tree: &Path) -> (Option<Edition>, Vec<&'static str>) {
    let is_chosen = env::var_os(EDITION_VARIABLE).is_some_and(|chosen| !chosen.is_empty());
    if is_chosen {
        return (None, Vec::new());
    }
    let Some((date, edition)) = bootstrap::date_and_edition(tree) else {
        return (None, Vec::new());
    };
    let clauses = bootstrap::adopted_clauses(&date);
    let further =
        if clauses.is_empty() { String::new() } else { format!(" with {}", clauses.join(", ")) };
    progress::say(&format!("edition {edition}{further}, since {} is of {date}", bootstrap::SOURCE));
    (Some(edition), clauses)
}
