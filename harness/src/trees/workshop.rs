//! Builds a copy of a user's tree, with one implementation in charge of the whole build.
//!
//! Every build takes place under the same path, so that paths in its products do not differ.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, iter};

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;
use clap::Args;

use super::{bootstrap, copy, hang, kept, relocation};
use crate::support::cleanup::{self, Scratch};
use crate::support::implementation::{self, Implementation};
use crate::support::process::{self, Cue, End, Finished, Limits, Watch};
use crate::support::scope::{EDITION_VARIABLE, Edition};
use crate::support::{progress, stderr, text, workers};

const MOST_OUTPUT_BYTES: usize = 256 << 20;

#[derive(Args, Debug)]
pub struct TreeOptions {
    /// The tree's own build command [default: mamake, or bin/package make in a tree such as ksh's]
    #[arg(last = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
    /// 2024-07, 2024-12 or 2026-03 [default: MAMAKE_EDITION, or else that of the tree's own mamake]
    #[arg(long, hide_possible_values = true)]
    pub edition: Option<Edition>,
    /// The time limit for one build
    #[arg(long, value_name = "SECONDS", default_value = "1800", value_parser = workers::parse_seconds)]
    pub timeout: Duration,
}

pub struct Workshop<'a> {
    options: &'a TreeOptions,
    /// As the user has named the tree.
    pub dir: &'a Path,
    pub original: PathBuf,
    pub root: PathBuf,
    command: Vec<OsString>,
    pub edition: Option<Edition>,
    scratch: Scratch,
}

/// What is added to the tree's build command.
#[derive(Default)]
pub struct Extras {
    /// With none, or with 1, there is no `-j`, which an old implementation would refuse.
    pub jobs: Option<usize>,
    pub variables: Vec<(&'static str, OsString)>,
    /// Ends the build early.
    pub stop: Option<Cue>,
    pub shows_output: bool,
}

pub struct Built {
    pub finished: Finished,
    /// How often the implementation was started.
    pub invocations: usize,
}

impl Built {
    pub fn succeeded(&self) -> bool {
        self.finished.end == End::Exit(0)
    }

    pub fn action_count(&self) -> usize {
        self.output().lines().filter_map(stderr::announcement).count()
    }

    /// A build script may have moved one stream to the other.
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

    pub fn ending(&self) -> String {
        match self.finished.end {
            End::Exit(0) => "succeeded".to_owned(),
            End::Exit(status) => format!("failed with status {status}"),
            end @ (End::Timeout | End::Hang) => end.to_string(),
            end => format!("was {end}"),
        }
    }
}

impl<'a> Workshop<'a> {
    pub fn new(dir: &'a Path, options: &'a TreeOptions) -> Result<Workshop<'a>> {
        let original =
            dir.canonicalize().with_context(|| format!("cannot read {}", dir.display()))?;
        ensure!(original.is_dir(), "{} is not a folder", dir.display());
        let scratch = Scratch::new()?;
        let is_packaged = !original.join("Mamfile").exists()
            && original.join(bootstrap::USUAL_COMMAND[0]).is_file();
        let command = match &options.command[..] {
            [] if is_packaged => bootstrap::USUAL_COMMAND.map(OsString::from).to_vec(),
            given => given.to_vec(),
        };
        let edition = options.edition.or_else(|| edition_of(&original));
        let root = scratch.path().join("tree");
        let workshop = Workshop { options, dir, original, root, command, edition, scratch };
        workshop.write_relays()?;
        Ok(workshop)
    }

    /// Builds take place in `folder` instead, which is brought up to date and stays.
    pub fn keep_in(&mut self, folder: &Path) -> Result<()> {
        self.root = kept::claim(folder, &self.original)?;
        self.lay_out()
    }

    /// Every way to `mamake` leads through one of these scripts, which note the run and start it.
    fn write_relays(&self) -> Result<()> {
        fs::create_dir(self.place("bin"))?;
        fs::create_dir(self.place("real"))?;
        let start = format!(
            "echo $$ >> {}; export MAMAKE=\"${{MAMAKE-{}}}\"; exec {} \"$@\"\n",
            self.place("invocations").display(),
            self.relay().display(),
            self.program().display()
        );
        let is_bootstrapped = self.original.join(bootstrap::SOURCE).exists();
        let note = is_bootstrapped.then(|| bootstrap::note_status(&self.place("status")));
        // The prefix drops the program that it is given.
        for (script, first) in [(self.relay(), ""), (self.place("prefix"), "shift; ")] {
            let code = format!("#!/bin/sh\n{}{first}{start}", note.as_deref().unwrap_or_default());
            process::write_file(&script, code.as_bytes(), Some(0o755))?;
        }
        Ok(())
    }

    /// For a file of ours, outside the copy.
    pub fn place(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn program(&self) -> PathBuf {
        self.place("real").join(implementation::NAME)
    }

    fn relay(&self) -> PathBuf {
        self.place("bin").join(implementation::NAME)
    }

    pub fn clear(&self) -> Result<()> {
        if self.root.exists() {
            cleanup::remove_tree(&self.root)?;
        }
        Ok(())
    }

    pub fn lay_out_afresh(&self) -> Result<()> {
        self.clear()?;
        self.lay_out()
    }

    /// Leaves the tree its own `mamake.c`, with all that it includes, if the build can do without a stand-in.
    pub fn lay_out_faithfully(&self) -> Result<()> {
        if bootstrap::heeds_prefix(&self.original) { self.copy() } else { self.lay_out() }
    }

    fn lay_out(&self) -> Result<()> {
        self.copy()?;
        bootstrap::place_stand_in(&self.root)
    }

    fn copy(&self) -> Result<()> {
        let nmake = self.original.join(bootstrap::NMAKE);
        copy::copy_tree(&self.original, &self.root, &[self.scratch.path(), &self.root, &nmake])
    }

    pub fn build(&self, implementation: &Implementation, extras: Extras) -> Result<Built> {
        let _ = fs::remove_file(self.program());
        std::os::unix::fs::symlink(implementation.program(), self.program())?;
        let _ = fs::remove_file(self.place("status"));
        fs::write(self.place("invocations"), "")?;
        let (mut command, is_direct) = self.command(extras.jobs.filter(|&jobs| jobs > 1))?;
        command.envs(extras.variables);
        let limits = Limits { time: self.options.timeout, output_bytes: MOST_OUTPUT_BYTES };
        let hangs = Some(hang::test(self.place("invocations"), is_direct));
        let watch = Watch { cue: extras.stop, hangs, echoes: extras.shows_output };
        let finished = process::supervise(&mut command, limits, watch)
            .with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let invocations =
            usize::from(is_direct) + fs::read(self.place("invocations"))?.lines().count();
        let mut built = Built { finished, invocations };
        if let Ok(status) = fs::read_to_string(self.place("status"))
            && built.succeeded()
        {
            built.finished.end = End::Exit(status.parse().unwrap_or(1));
        }
        if built.succeeded() {
            let leaves =
                built.output().lines().filter(|line| line.starts_with(b"# ... making ")).count();
            ensure!(
                invocations > leaves,
                "{} did not run the whole build: \
                 it was started {invocations} times, for {leaves} leaves and the top. \
                 The command must find mamake through PATH, or put $MAMAKE_DEBUG_PREFIX before it",
                implementation.label
            );
        }
        Ok(built)
    }

    /// The command, and whether it is the implementation itself.
    fn command(&self, jobs: Option<usize>) -> Result<(Command, bool)> {
        let mut words = self.command.iter().map(|word| self.in_copy(word));
        let program = words.next().filter(|program| program != implementation::NAME);
        let mut command =
            Command::new(if program.is_some() { PathBuf::from("/bin/sh") } else { self.program() });
        if let Some(program) = &program {
            // Only a shell runs a script without `#!`, as ksh's `bin/package` is.
            command.args(["-c", r#"exec "$0" "$@""#]).arg(program);
        } else {
            command.arg0(implementation::NAME);
            // The original does not start without them.
            command.env("INSTALLROOT", &self.root).env("PACKAGEROOT", &self.root);
        }
        for name in ["INSTALLROOT", "PACKAGEROOT", "VPATH"] {
            command.envs(env::var_os(name).map(|value| (name, self.in_copy(&value))));
        }
        let inherited = env::var_os("PATH").unwrap_or_default();
        let search_path =
            env::join_paths(iter::once(self.place("bin")).chain(env::split_paths(&inherited)))?;
        // Options of mamake end at its first operand. A script takes them after its own words.
        let jobs = jobs.map(|jobs| format!("-j{jobs}"));
        if program.is_none() {
            command.args(jobs).args(words)
        } else {
            command.args(words).args(jobs)
        };
        command.current_dir(&self.root).env("PWD", &self.root).env("PATH", search_path);
        command
            .envs(self.edition.map(|edition| (EDITION_VARIABLE, edition.to_string())))
            .env(bootstrap::PROGRAM_VARIABLE, self.relay())
            .env("MAMAKE_DEBUG_PREFIX", self.place("prefix"))
            .env_remove("MAMTEST_BELOW")
            .env_remove(mamake::internals::JOURNAL_VARIABLE)
            .env_remove("MAMAKE_SCHEDULE")
            .env_remove("MAMAKE_TRACE");
        Ok((command, program.is_none()))
    }

    /// Points each path into the user's tree at the copy instead.
    fn in_copy(&self, text: &OsString) -> OsString {
        // The user may have come through a link, and then `PWD` spells the tree in another way.
        let logical = env::var_os("PWD")
            .map(|here| Path::new(&here).join(self.dir).components().collect::<PathBuf>());
        let spellings = logical
            .iter()
            .filter(|path| path.canonicalize().is_ok_and(|real| real == self.original))
            .chain([&self.original]);
        let spellings: Vec<&[u8]> = spellings.map(|path| path.as_os_str().as_bytes()).collect();
        let copy = self.root.as_os_str().as_bytes();
        OsString::from_vec(relocation::relocate(text.as_bytes(), &spellings, copy))
    }

    /// The failure of a build from which all else starts.
    pub fn require_success(&self, built: &Built, lacking: &str) -> Result<()> {
        let output = text::indented(&self.relative(&built.last_lines()), "    ");
        let ending = built.ending();
        ensure!(built.succeeded(), "the serial build {ending}, so there is {lacking}:\n{output}");
        Ok(())
    }

    /// `text` without the path of the copy, which means nothing to the user.
    pub fn relative(&self, text: &str) -> String {
        let root = self.root.display().to_string();
        let text = text.replace(&format!("{root}/./"), "").replace(&format!("{root}/"), "");
        text::inert(&text.replace(&root, "."))
    }
}

/// Unless the environment has chosen one.
fn edition_of(tree: &Path) -> Option<Edition> {
    if env::var_os(EDITION_VARIABLE).is_some_and(|chosen| !chosen.is_empty()) {
        return None;
    }
    let (date, edition) = bootstrap::date_and_edition(tree)?;
    progress::say(&format!("edition {edition}, since {} is of {date}", bootstrap::SOURCE));
    Some(edition)
}
