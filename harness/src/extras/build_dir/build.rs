//! Runs a build in a build folder. Afterwards, every output that may be half made is moved to
//! `.mamtest-aside`, so that the next build does not treat such a file as up to date.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use mamake_common::process_table::living_members;
use mamake_common::signals::INTERRUPTIONS;

use super::checker::{self, Checker, Findings};
use super::ledger::Inheritance;
use super::open::BuildDir;
use super::record::CopyState;
use super::update::Aim;
use super::watchdog::Watchdog;
use super::{changes, folder, server};
use crate::support::implementation::Implementation;
use crate::support::process::End;
use crate::support::{cleanup, progress};
use crate::trees::copy::{Listing, git};
use crate::trees::stamp::{Stamp, StoredPath, Time, digest_of_bytes};
use crate::trees::tree_copy::{Built, CommandAdditions, TreeCopy};

/// How long the implementation may take to clean up after a signal, before it is killed. The clause
/// `signals.stubborn` allows it five seconds.
const GRACE_PERIOD: Duration = Duration::from_secs(7);

/// Which of the files that a build has written may be half made.
enum Doubt {
    /// The listed targets may be half made. If a target is a folder, this includes the files in it.
    Targets(HashSet<PathBuf>),
    /// Every file that the build has written may be half made. The text gives the reason.
    All(&'static str),
}

/// How the build command has ended.
struct Ending {
    outcome: Result<Built>,
    /// Everything that the command has printed. It is available even if `outcome` is an error.
    output: Vec<u8>,
    /// Whether the command crashed or had to be killed, so that it could not clean up.
    was_killed: bool,
}

impl BuildDir {
    /// Copies the changes in the source tree to this build folder, and builds there. The root of
    /// `tree_copy` must be this build folder.
    ///
    /// During the build, a checker looks for outdated targets. The build is repeated if such a target
    /// may have caused a failure. It is also repeated, from scratch, if the checker asks for that.
    pub fn build(
        &mut self,
        tree_copy: &TreeCopy,
        implementation: &Implementation,
        additions: impl Fn() -> CommandAdditions,
    ) -> Result<Built> {
        self.recover()?;
        let listed_at = folder::now(&self.path)?;
        let listing = tree_copy.listing(true)?;
        let is_reference = implementation.is_reference();
        let mut fresh_copy_reason: Option<String> = None;
        let mut attempts_left = checker::MAX_PASSES;
        loop {
            let aim = match &fresh_copy_reason {
                Some(reason) => Aim::Fresh { reason: Some(reason) },
                None => Aim::Due { compares_fractions: is_reference },
            };
            let updated = self.update(&listing, listed_at, aim)?;
            let (since, watchdog) = self.begin()?;
            let setting = checker::Setting {
                listing: &listing,
                listed_at,
                command: command_digest(tree_copy),
                compares_fractions: is_reference,
            };
            let additions = CommandAdditions { checks_targets: true, ..additions() };
            let is_dry = additions.is_dry;
            let mut checker = Checker::new(self, setting, updated);
            let ending = server::serve(tree_copy.relay.folder(), &mut checker, || {
                run(tree_copy, implementation, additions, watchdog)
            })?;
            let has_succeeded = ending.outcome.as_ref().is_ok_and(Built::succeeded);
            let findings = checker.finish(has_succeeded && !is_dry);

            let doubt = doubt_after(&ending, &findings, is_reference);
            let outcome = self.record_outcome(ending.outcome, implementation, is_dry);
            self.conclude(since..=Time::MAX, doubt)?;
            if let Some(error) = findings.error {
                return Err(error);
            }
            let built = outcome?;
            attempts_left -= 1;
            let may_retry = attempts_left > 0 && !built.finished.end.is_forced();
            if findings.fresh_copy_reason.is_some() {
                progress::say("mamtest: building again, in a fresh copy");
            } else if findings.may_have_failed_by_outdated_target && !has_succeeded && may_retry {
                progress::say(
                    "mamtest: building again, since an outdated target may have failed it",
                );
            } else {
                return Ok(built);
            }
            fresh_copy_reason = findings.fresh_copy_reason;
        }
    }

    /// Prepares the build folder for a build from scratch: moves all outputs to `.mamtest-aside`, and
    /// copies the files that have changed in the source tree. `listing` is the list of the tree's
    /// files, and `listed_at` is the time just before that list was made.
    pub fn renew(&mut self, listing: &Listing, listed_at: Time) -> Result<()> {
        self.recover()?;
        self.update(listing, listed_at, Aim::Fresh { reason: None }).map(drop)
    }

    /// Looks among `targets` for files that the user has put into the copy, and moves those files to
    /// `.mamtest-aside`. Returns whether any file was moved.
    pub fn clear_targets(&mut self, targets: &[PathBuf]) -> Result<bool> {
        let mut has_cleared = false;
        for target in targets {
            let Ok(name) = target.strip_prefix(&self.path) else { continue };
            if self.record.ledger.users_files.contains(name) && target.is_file() {
                self.set_aside(name)?;
                has_cleared = true;
            }
        }
        Ok(has_cleared)
    }

    /// Returns the current time according to the file system of the build folder.
    pub fn now(&self) -> Result<Time> {
        folder::now(&self.path)
    }

    /// Builds with the reference, without updating the copy first. It takes no surveys (the dry runs
    /// that find outdated targets), because `deps` watches file accesses and would count a survey's
    /// accesses as part of the build.
    pub fn build_as_it_is(
        &mut self,
        tree_copy: &TreeCopy,
        additions: CommandAdditions,
    ) -> Result<Built> {
        let reference = Implementation::reference()?;
        let (since, watchdog) = self.begin()?;
        let ending = run(tree_copy, &reference, additions, watchdog);
        let has_succeeded = ending.outcome.as_ref().is_ok_and(Built::succeeded);
        let outcome = self.record_outcome(ending.outcome, &reference, false);
        self.conclude(since..=Time::MAX, None)?;
        if !has_succeeded {
            // This build took no surveys (dry runs), so we cannot know which outputs are half made.
            // The state `Copying` makes the next build start from scratch.
            self.record.state = CopyState::Copying;
            self.save()?;
        }
        outcome
    }

    /// Records the digests of the scripts that `build_as_it_is` has run, so that a later `build` can
    /// keep the outputs of those scripts.
    pub fn record_scripts(&mut self, digests: BTreeSet<String>) -> Result<()> {
        let inheritance = Inheritance { made_until: self.now()?, scripts: Some(digests) };
        self.record.ledger.inheritance = Some(inheritance);
        self.save()
    }

    /// Records that a build is starting, and starts the watchdog, a process that kills the build if
    /// `mamtest` is killed. Returns the start time and the watchdog. Every file that changes from
    /// that time on counts as written by the build.
    fn begin(&mut self) -> Result<(Time, Watchdog)> {
        let since = folder::wait_until(&self.path, folder::now(&self.path)? + 1)?;
        let watchdog = Watchdog::start(&self.lock, &self.path.join(folder::ENDED))?;
        self.record.state = CopyState::Building { since };
        self.save()?;
        Ok((since, watchdog))
    }

    /// Checks that the build has really used the implementation, and records whether the outputs are
    /// now up to date.
    fn record_outcome(
        &mut self,
        outcome: Result<Built>,
        implementation: &Implementation,
        is_dry: bool,
    ) -> Result<Built> {
        let outcome = outcome.and_then(|built| {
            // Normally it is an error if the command never ran the implementation. The exception is a
            // folder that has been built before: there a command such as `bin/package install` may
            // have no need to run `mamake`.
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
                "the command ran no mamake, and no build has succeeded since the last change: the outputs may be out of date",
            ),
            Ok(built) if built.invocations == 0 => {}
            Ok(built) if built.succeeded() => {
                self.record.has_built = true;
                self.record.is_current = true;
            }
            _ => self.record.is_current = false,
        }
        outcome
    }

    /// Cleans up after the previous build, if the `mamtest` that ran it was killed before it could
    /// clean up.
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

    /// Finishes a build, and saves the build folder's record. The files that were written in the
    /// period `during` are recorded as outputs. Those that may be half made, according to `doubt`,
    /// are moved to `.mamtest-aside`.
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
        // A file that the user has created does not count as an output, even if it changes during a
        // build. It may be a log to which the user has redirected the build's messages.
        let is_users = |name: &Path| self.record.ledger.users_files.contains(name);
        let written = touched.filter(|(name, stamp)| {
            !git::is_in_repository(name) && !is_users(name) && !is_as_copied(name, stamp)
        });
        let mut written: BTreeSet<PathBuf> = written.map(|(name, _)| name.clone()).collect();
        self.record.made.extend(written.iter().cloned().map(StoredPath));

        // We keep a record of which script made each target. Drop that record if the target's file is
        // gone, new or rewritten, unless a survey (dry run) in this build has confirmed the record.
        // A changed mode, or a new entry in a folder, does not count as rewriting.
        let earlier = std::mem::take(&mut self.record.ledger.outputs);
        self.record.ledger.forget_origins(|name| {
            let Some(stamp) = contents.get(name) else { return true };
            !stamp.is_folder() && earlier.get(name).is_none_or(|earlier| !earlier.matches(stamp))
        });

        if let Some(doubt) = doubt {
            let reason = match doubt {
                Doubt::All(reason) => reason,
                Doubt::Targets(doubted) => {
                    // Keep in `written` only the files that may be half made. A file that is itself a
                    // target is kept if it is in `doubted`. For any other file, find the nearest
                    // folder above it that is a target, and keep the file if that folder is in
                    // `doubted`.
                    let targets = self.record.ledger.targets();
                    written.retain(|name| {
                        let mut holders = name.ancestors();
                        let nearest = holders.find(|holder| targets.contains(holder));
                        doubted.contains(nearest.unwrap_or(name))
                    });
                    self.record.ledger.outdate(&doubted);
                    "the action may not have finished"
                }
            };
            let count = self.discard_outputs(written.iter(), &mut contents)?;
            self.report_discarded_outputs(count, reason);
        }
        for name in &self.record.made {
            // The user may have edited an output after the end of a killed build. In that case keep
            // the old fingerprint (size and mtime), so that the next update notices the edit.
            let fingerprint = match contents.get(&name.0) {
                Some(stamp) if stamp.changed <= *during.end() => Some(stamp.fingerprint()),
                _ => earlier.get(name).copied(),
            };
            if let Some(fingerprint) = fingerprint {
                self.record.ledger.outputs.insert(name.clone(), fingerprint);
            }
        }
        self.record.state = CopyState::Idle { since: folder::now(&self.path)? };
        self.save()
    }
}

fn command_digest(tree_copy: &TreeCopy) -> String {
    let words = tree_copy.command.iter().map(|word| word.as_encoded_bytes());
    digest_of_bytes(&bstr::join("\0", words))
}

/// Decides which outputs of a build may be half made. Returns `None` if all can be trusted.
fn doubt_after(ending: &Ending, findings: &Findings, is_reference: bool) -> Option<Doubt> {
    if ending.was_killed || findings.has_lost_run {
        return Some(Doubt::All("it was killed"));
    }
    let output = ending.output.as_slice();
    let doubted =
        findings.unfinished.iter().flat_map(|run| run.doubtful_targets(output, is_reference));
    let doubted: HashSet<PathBuf> = doubted.map(Path::to_owned).collect();
    if doubted.is_empty() { None } else { Some(Doubt::Targets(doubted)) }
}

/// Runs the build command and waits for it. However the wait ends, the remaining processes get a
/// signal and some time to clean up before they are killed.
fn run(
    tree_copy: &TreeCopy,
    implementation: &Implementation,
    additions: CommandAdditions,
    mut watchdog: Watchdog,
) -> Ending {
    let (mut running, watch) = match tree_copy.start(implementation, additions) {
        Ok(started) => started,
        Err(error) => return Ending { outcome: Err(error), output: Vec::new(), was_killed: false },
    };
    let end = watchdog.guard(running.group()).and_then(|()| running.wait(watch));
    let invocations = tree_copy.relay.invocations();
    let was_still_running = living_members(&[running.group()])
        .iter()
        .any(|process| invocations.iter().any(|run| run.is(process)));
    let has_ended =
        running.ask_to_end(cleanup::interruption().unwrap_or(libc::SIGTERM), GRACE_PERIOD);
    let mut built =
        tree_copy.conclude(running.finish(*end.as_ref().unwrap_or(&End::Signal(libc::SIGTERM))));
    if was_still_running && built.succeeded() {
        progress::warn("the command ended while mamake was still running");
        built.finished.end = End::Signal(libc::SIGTERM);
    }

    cleanup::kill_strays();

    let has_crashed = match built.finished.end {
        End::Signal(signal) => !INTERRUPTIONS.contains(&signal),
        // A shell reports a child's death by a signal as 128 plus the number of the signal.
        End::Exit(status) => i32::from(status) == 128 + libc::SIGKILL,
        _ => false,
    };
    let was_killed = has_crashed || !has_ended && !built.succeeded();
    Ending { output: built.output(), outcome: end.map(|_| built), was_killed }
}
