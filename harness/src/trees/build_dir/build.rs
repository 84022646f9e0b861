//! Runs a build in a build folder, and sees to it that nothing half made is trusted afterwards.

use std::collections::BTreeSet;
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use bstr::ByteSlice;
use mamake::internals::process_table::living_processes;
use mamake::internals::signals::INTERRUPTIONS;

use super::open::BuildDir;
use super::outline::Names;
use super::record::{CopyState, Stamp, StoredPath, Time};
use super::update::Aim;
use super::watchdog::Watchdog;
use super::{changes, folder};
use crate::support::implementation::Implementation;
use crate::support::process::End;
use crate::support::{cleanup, progress, stderr};
use crate::trees::copy::{Listing, git};
use crate::trees::tree_copy::{Built, CommandAdditions, TreeCopy};

/// For the implementation to clean up. `signals.stubborn` gives it five seconds.
const GRACE: Duration = Duration::from_secs(7);

/// Which of the files that a build has written may be half made.
enum Doubt {
    /// These targets. The reference removes its files itself, but no folder.
    Targets {
        names: Names,
        only_folders: bool,
    },
    All(&'static str),
}

impl BuildDir {
    /// Brings the copy up to date, and builds there. `tree_copy` must have this folder as its root.
    pub fn build(
        &mut self,
        tree_copy: &TreeCopy,
        implementation: &Implementation,
        extras: CommandAdditions,
    ) -> Result<Built> {
        self.recover()?;
        let listed_at = folder::now(&self.path)?;
        let aim = Aim::Due { tells_fractions: implementation.is_reference() };
        self.update(&tree_copy.listing(true)?, listed_at, aim)?;
        self.build_as_it_is(tree_copy, implementation, extras)
    }

    /// Sets all products aside, and makes the copy a fresh one. The tree was listed after `listed_at`.
    pub fn renew(&mut self, listing: &Listing, listed_at: Time) -> Result<()> {
        self.recover()?;
        self.update(listing, listed_at, Aim::Fresh)
    }

    /// By the clock that dates its files.
    pub fn now(&self) -> Result<Time> {
        folder::now(&self.path)
    }

    pub fn build_as_it_is(
        &mut self,
        tree_copy: &TreeCopy,
        implementation: &Implementation,
        extras: CommandAdditions,
    ) -> Result<Built> {
        // From the next tick on, whatever is written is the build's.
        let since = folder::wait_until(&self.path, folder::now(&self.path)? + 1)?;
        let watchdog = Watchdog::start(&self.lock, &self.path.join(folder::ENDED))?;
        self.record.state = CopyState::Building { since };
        self.save()?;

        let is_dry = extras.is_dry;
        let (outcome, doubt) = run(tree_copy, implementation, extras, watchdog);
        cleanup::kill_strays();
        let outcome = outcome.and_then(|built| {
            // A command such as `bin/package install` needs no mamake, once that has done its work.
            if built.invocations > 0
                || built.action_count() > 0
                || !self.record.has_built
                || built.leaf_count() > 0
            {
                built.check_that_implementation_ran(implementation)?;
            }
            Ok(built)
        });
        match &outcome {
            _ if is_dry => {}
            Ok(built) if built.invocations == 0 && !self.record.is_current => progress::warn(
                "the command ran no mamake, and no build has succeeded since the last change: the products may be stale",
            ),
            Ok(built) if built.invocations == 0 => {}
            Ok(built) if built.succeeded() => {
                (self.record.has_built, self.record.is_current) = (true, true)
            }
            _ => self.record.is_current = false,
        }
        self.conclude(since..=Time::MAX, doubt)?;
        outcome
    }

    /// Deals with a build whose `mamtest` did not live to do so.
    fn recover(&mut self) -> Result<()> {
        let end_file = self.path.join(folder::ENDED);
        if let CopyState::Building { since } = self.record.state {
            let end = end_file
                .metadata()
                .map(|file| Stamp::of(&file).modified)
                .ok()
                .filter(|&end| end >= since);
            self.record.is_current = false;
            self.conclude(
                since..=end.unwrap_or(Time::MAX),
                Some(Doubt::All("the last build was killed")),
            )?;
        }
        let _ = fs::remove_file(end_file);
        Ok(())
    }

    /// Records what was written `during` a build.
    fn conclude(&mut self, during: RangeInclusive<Time>, doubt: Option<Doubt>) -> Result<()> {
        let mut contents = folder::contents(&self.path);
        let is_as_copied = |name: &Path, stamp: &Stamp| {
            self.record.copied.get(name).is_some_and(|copied| {
                changes::is_same(
                    &changes::copy_version(&self.path.join(name), stamp, None),
                    &copied.copy,
                )
            })
        };
        let touched = contents.iter().filter(|(_, stamp)| during.contains(&stamp.changed));
        let written = touched
            .filter(|(name, stamp)| !git::is_in_repository(name) && !is_as_copied(name, stamp));
        let mut written: BTreeSet<PathBuf> = written.map(|(name, _)| name.clone()).collect();
        self.record.made.extend(written.iter().cloned().map(StoredPath));
        let reason = match doubt {
            Some(Doubt::All(reason)) => reason,
            Some(Doubt::Targets { names, only_folders }) => {
                let is_folder = |name: &Path| contents.get(name).is_some_and(Stamp::is_folder);
                let is_doubted = |name: &&PathBuf| {
                    (is_folder(name) || !only_folders) && names.has(&self.path.join(name))
                };
                let targets: Vec<PathBuf> = written.iter().filter(is_doubted).cloned().collect();
                written.retain(|name| targets.iter().any(|target| name.starts_with(target)));
                "the action may not have finished"
            }
            None => {
                written.clear();
                ""
            }
        };
        let count = folder::discard_products(&self.path, written.iter(), &mut contents)?;
        self.tell_of_products(count, reason);
        self.record.state = CopyState::Idle { since: folder::now(&self.path)? };
        self.save()
    }
}

/// However the waiting ends, the build is asked to end before it is killed.
fn run(
    tree_copy: &TreeCopy,
    implementation: &Implementation,
    extras: CommandAdditions,
    mut watchdog: Watchdog,
) -> (Result<Built>, Option<Doubt>) {
    let (mut running, watch) = match tree_copy.start(implementation, extras) {
        Ok(started) => started,
        Err(error) => return (Err(error), None),
    };
    let end = watchdog.guard(running.group()).and_then(|()| running.wait(watch));
    let invocations = tree_copy.relay.invocations();
    let was_at_work = living_processes().iter().any(|process| {
        process.group == Some(running.group()) && invocations.iter().any(|run| run.is(process))
    });
    let has_ended = running.ask_to_end(cleanup::interruption().unwrap_or(libc::SIGTERM), GRACE);
    let mut built =
        tree_copy.conclude(running.finish(*end.as_ref().unwrap_or(&End::Signal(libc::SIGTERM))));
    if was_at_work && built.succeeded() {
        progress::warn("the command ended while mamake was still at work");
        built.finished.end = End::Signal(libc::SIGTERM);
    }

    // A shell tells of a signal by a status above 128.
    let signal = match built.finished.end {
        End::Exit(status) => status.checked_sub(128).filter(|_| status < 255).map(i32::from),
        End::Signal(signal) => Some(signal),
        _ => Some(libc::SIGTERM),
    };
    let is_reference = implementation.is_reference();
    let has_crashed =
        matches!(built.finished.end, End::Signal(signal) if !INTERRUPTIONS.contains(&signal));
    let doubt = if !has_ended && !built.succeeded() || has_crashed || signal == Some(libc::SIGKILL)
    {
        Some(Doubt::All("it was killed"))
    } else if !is_reference && (signal.is_some() || was_at_work) {
        Some(Doubt::All("it was interrupted, and the implementation may leave half a file"))
    } else if !built.succeeded() {
        let jobs = invocations.iter().map(|run| run.jobs).max().unwrap_or(1);
        Some(Doubt::Targets { names: last_targets(&built, jobs), only_folders: is_reference })
    } else {
        None
    };
    (end.map(|_| built), doubt)
}

/// Of the last `count` actions that were announced, and of those that have failed.
fn last_targets(built: &Built, count: usize) -> Names {
    let output = built.output();
    let announced =
        output.lines().rev().filter_map(stderr::parse_trace_header).map(|(_, rule)| rule);
    let failed = output.lines().filter_map(|line| {
        Some(line.split_once_str("*** exit code ")?.1.split_once_str(" making ")?.1)
    });
    let names: Vec<String> = announced
        .take(count)
        .chain(failed)
        .map(|name| name.to_str_lossy().replace("%{INSTALLROOT}", "*"))
        .collect();
    names.iter().map(String::as_str).collect()
}
