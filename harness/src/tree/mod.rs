//! Builds a copy of a user's tree, with one implementation in charge of the whole build.
//!
//! Every build takes place under the same path, so that paths in its products do not differ.

mod copy;
pub mod snapshot;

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

use crate::cleanup::{self, Scratch};
use crate::implementation::{self, Implementation};
use crate::judge::stderr;
use crate::process::{self, Cue, End, Finished, Limits};
use crate::{text, workers};

const MOST_OUTPUT_BYTES: usize = 256 << 20;

#[derive(Args, Debug)]
pub struct TreeOptions {
    /// The tree to build. It is copied, and never changed
    pub dir: PathBuf,
    /// The tree's own build command [default: mamake]
    #[arg(last = true, value_name = "COMMAND")]
    pub command: Vec<OsString>,
    /// The time limit for one build
    #[arg(long, value_name = "SECONDS", default_value = "1800", value_parser = workers::parse_seconds)]
    pub timeout: Duration,
}

pub struct Workshop<'a> {
    options: &'a TreeOptions,
    pub original: PathBuf,
    pub root: PathBuf,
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
            End::Timeout => End::Timeout.to_string(),
            end => format!("was {end}"),
        }
    }
}

impl<'a> Workshop<'a> {
    pub fn new(options: &'a TreeOptions) -> Result<Workshop<'a>> {
        let original = options
            .dir
            .canonicalize()
            .with_context(|| format!("cannot read {}", options.dir.display()))?;
        ensure!(original.is_dir(), "{} is not a folder", options.dir.display());
        let scratch = Scratch::new()?;
        let workshop = Workshop { options, original, root: scratch.path().join("tree"), scratch };
        let (bin, log) = (workshop.place("bin"), workshop.place("invocations"));
        fs::create_dir(&bin)?;
        fs::create_dir(workshop.place("real"))?;
        // ksh's build compiles a `mamake` of its own and runs that, but always behind
        // `MAMAKE_DEBUG_PREFIX`. So the prefix drops the program that it is given.
        let start =
            format!("echo >> {}; exec {} \"$@\"\n", log.display(), workshop.program().display());
        process::write_file(
            &bin.join(implementation::NAME),
            format!("#!/bin/sh\n{start}").as_bytes(),
            Some(0o755),
        )?;
        process::write_file(
            &workshop.place("prefix"),
            format!("#!/bin/sh\nshift; {start}").as_bytes(),
            Some(0o755),
        )?;
        Ok(workshop)
    }

    /// For a file of ours, outside the copy.
    pub fn place(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    fn program(&self) -> PathBuf {
        self.place("real").join(implementation::NAME)
    }

    pub fn clear(&self) -> Result<()> {
        if self.root.exists() {
            cleanup::remove_tree(&self.root)?;
        }
        Ok(())
    }

    pub fn lay_out_afresh(&self) -> Result<()> {
        self.clear()?;
        copy::copy_tree(&self.original, &self.root, self.scratch.path())
    }

    pub fn build(&self, implementation: &Implementation, extras: Extras) -> Result<Built> {
        let _ = fs::remove_file(self.program());
        std::os::unix::fs::symlink(implementation.program(), self.program())?;
        fs::write(self.place("invocations"), "")?;
        let (mut command, is_direct) = self.command(extras.jobs.filter(|&jobs| jobs > 1))?;
        command.envs(extras.variables);
        let limits = Limits { time: self.options.timeout, output_bytes: MOST_OUTPUT_BYTES };
        let finished = process::supervise(&mut command, limits, extras.stop)
            .with_context(|| format!("cannot run {}", command.get_program().display()))?;
        let invocations = usize::from(is_direct) + fs::read(self.place("invocations"))?.len();
        let built = Built { finished, invocations };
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
        let mut words = self.options.command.iter().map(|word| self.in_copy(word));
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
            .env("MAMAKE_DEBUG_PREFIX", self.place("prefix"))
            .env_remove("MAMAKE_SCHEDULE")
            .env_remove("MAMAKE_TRACE");
        Ok((command, program.is_none()))
    }

    /// Points each path into the user's tree at the copy instead.
    fn in_copy(&self, text: &OsString) -> OsString {
        // The user may have come through a link, and then `PWD` spells the tree in another way.
        let logical = env::var_os("PWD")
            .map(|here| Path::new(&here).join(&self.options.dir).components().collect::<PathBuf>());
        let spellings = logical
            .iter()
            .filter(|path| path.canonicalize().is_ok_and(|real| real == self.original))
            .chain([&self.original]);
        let mut text = text.as_bytes().to_vec();
        for spelling in spellings.map(|path| path.as_os_str().as_bytes()) {
            let mut parts = text.split_str(spelling);
            let mut moved = parts.next().unwrap_or_default().to_vec();
            for part in parts {
                let name_goes_on = part.first().is_some_and(|byte| {
                    byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"._-+".contains(byte)
                });
                moved.extend(if name_goes_on {
                    spelling
                } else {
                    self.root.as_os_str().as_bytes()
                });
                moved.extend(part);
            }
            text = moved;
        }
        OsString::from_vec(text)
    }

    /// `text` without the path of the copy, which means nothing to the user.
    pub fn relative(&self, text: &str) -> String {
        let root = self.root.display().to_string();
        text::inert(
            &text
                .replace(&format!("{root}/./"), "")
                .replace(&format!("{root}/"), "")
                .replace(&root, "."),
        )
    }
}
