//! Runs a build in a build folder, and sees to it that nothing half made is trusted afterwards.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use mamake_common::process_table::living_processes;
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

/// For the implementation to clean up. `signals.stubborn` gives it five seconds.
const GRACE: Duration = Duration::from_secs(7);

/// Which of the files that a build has written may be half made.
enum Doubt {
    /// These targets, and what lies in those that are folders.
    Targets(HashSet<PathBuf>),
    /// All of them, for this reason.
    All(&'static str),
}

/// How the build command has ended.
struct Ending {
    outcome: Result<Built>,
    /// All that it has printed, which is known even if the outcome is an error.
    output: Vec<u8>,
    was_killed: bool,
}

impl BuildDir {
    /// Brings the copy up to date, and builds there. `tree_copy` must have this folder as its root.
    pub fn build(
        &mut self,
        tree_copy: &TreeCopy,
        implementation: &Implementation,
        extras: impl Fn() -> CommandAdditions,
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
                None => Aim::Due { tells_fractions: is_reference },
            };
            let updated = self.update(&listing, listed_at, aim)?;
            let (since, watchdog) = self.begin()?;
            let setting = checker::Setting {
                listing: &listing,
                listed_at,
                command: command_digest(tree_copy),
                tells_fractions: is_reference,
            };
            let extras = CommandAdditions { checks_targets: true, ..extras() };
            let is_dry = extras.is_dry;
            let mut checker = Checker::new(self, setting, updated);
            let ending = server::serve(tree_copy.relay.folder(), &mut checker, || {
                run(tree_copy, implementation, extras, watchdog)
            })?;
            let has_succeeded = ending.outcome.as_ref().is_ok_and(Built::succeeded);
            let findings = checker.finish(has_succeeded && !is_dry);

            let doubt = doubt_after(&ending, &findings, is_reference);
            let outcome = self.note_outcome(ending.outcome, implementation, is_dry);
            self.conclude(since..=Time::MAX, doubt)?;
            findings.error.map_or(Ok(()), Err)?;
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

    /// Sets all products aside, and makes the copy a fresh one. The tree was listed after `listed_at`.
    pub fn renew(&mut self, listing: &Listing, listed_at: Time) -> Result<()> {
        self.recover()?;
        self.update(listing, listed_at, Aim::Fresh { reason: None }).map(drop)
    }

    /// Sets aside those of `targets` that are files of the user's, and returns whether there were any.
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

    /// By the clock that dates its files.
    pub fn now(&self) -> Result<Time> {
        folder::now(&self.path)
    }

    /// Builds under the reference without surveys, which an observer would take for a part of the build.
    pub fn build_as_it_is(
        &mut self,
        tree_copy: &TreeCopy,
        extras: CommandAdditions,
    ) -> Result<Built> {
        let reference = Implementation::reference()?;
        let (since, watchdog) = self.begin()?;
        let ending = run(tree_copy, &reference, extras, watchdog);
        let has_succeeded = ending.outcome.as_ref().is_ok_and(Built::succeeded);
        let outcome = self.note_outcome(ending.outcome, &reference, false);
        self.conclude(since..=Time::MAX, None)?;
        if !has_succeeded {
            // Nothing tells what is half made, so the next build starts afresh.
            self.record.state = CopyState::Copying;
            self.save()?;
        }
        outcome
    }

    /// Lets a later `build` keep the products that `build_as_it_is` has made by these scripts.
    pub fn note_scripts(&mut self, digests: BTreeSet<String>) -> Result<()> {
        let inheritance = Inheritance { made_until: self.now()?, scripts: Some(digests) };
        self.record.ledger.inheritance = Some(inheritance);
        self.save()
    }

    /// Returns the time from which whatever is written is the build's.
    fn begin(&mut self) -> Result<(Time, Watchdog)> {
        let since = folder::wait_until(&self.path, folder::now(&self.path)? + 1)?;
        let watchdog = Watchdog::start(&self.lock, &self.path.join(folder::ENDED))?;
        self.record.state = CopyState::Building { since };
        self.save()?;
        Ok((since, watchdog))
    }

    fn note_outcome(
        &mut self,
        outcome: Result<Built>,
        implementation: &Implementation,
        is_dry: bool,
    ) -> Result<Built> {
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
        // A file of the user's stays that, even if it changes during a build, as a log does.
        let is_users = |name: &Path| self.record.ledger.users_files.contains(name);
        let written = touched.filter(|(name, stamp)| {
            !git::is_in_repository(name) && !is_users(name) && !is_as_copied(name, stamp)
        });
        let mut written: BTreeSet<PathBuf> = written.map(|(name, _)| name.clone()).collect();
        self.record.made.extend(written.iter().cloned().map(StoredPath));

        // A changed mode, or a new name in a folder, does not make another product of a target.
        let earlier = std::mem::take(&mut self.record.ledger.products);
        self.record.ledger.forget_origins(|name| {
            let Some(stamp) = contents.get(name) else { return true };
            !stamp.is_folder() && earlier.get(name).is_none_or(|earlier| !earlier.matches(stamp))
        });

        if let Some(doubt) = doubt {
            let reason = match doubt {
                Doubt::All(reason) => reason,
                Doubt::Targets(doubted) => {
                    // The targets of other rules in a doubted folder answer for themselves.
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
            let count = self.discard_products(written.iter(), &mut contents)?;
            self.tell_of_products(count, reason);
        }
        for name in &self.record.made {
            // The user may have changed a product after the end of a build that was killed.
            let fingerprint = match contents.get(&name.0) {
                Some(stamp) if stamp.changed <= *during.end() => Some(stamp.fingerprint()),
                _ => earlier.get(name).copied(),
            };
            self.record.ledger.products.extend(fingerprint.map(|known| (name.clone(), known)));
        }
        self.record.state = CopyState::Idle { since: folder::now(&self.path)? };
        self.save()
    }
}

fn command_digest(tree_copy: &TreeCopy) -> String {
    let words = tree_copy.command.iter().map(|word| word.as_encoded_bytes());
    digest_of_bytes(&bstr::join("\0", words))
}

fn doubt_after(ending: &Ending, findings: &Findings, is_reference: bool) -> Option<Doubt> {
    if ending.was_killed || findings.has_lost_run {
        return Some(Doubt::All("it was killed"));
    }
    let output = ending.output.as_slice();
    let doubted =
        findings.unfinished.iter().flat_map(|run| run.doubtful_targets(output, is_reference));
    let doubted: HashSet<PathBuf> = doubted.map(Path::to_owned).collect();
    (!doubted.is_empty()).then_some(Doubt::Targets(doubted))
}

/// However the waiting ends, the build is asked to end before it is killed.
fn run(
    tree_copy: &TreeCopy,
    implementation: &Implementation,
    extras: CommandAdditions,
    mut watchdog: Watchdog,
) -> Ending {
    let (mut running, watch) = match tree_copy.start(implementation, extras) {
        Ok(started) => started,
        Err(error) => return Ending { outcome: Err(error), output: Vec::new(), was_killed: false },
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

    cleanup::kill_strays();

    let has_crashed = match built.finished.end {
        End::Signal(signal) => !INTERRUPTIONS.contains(&signal),
        // A shell tells of a signal by a status above 128.
        End::Exit(status) => i32::from(status) == 128 + libc::SIGKILL,
        _ => false,
    };
    let was_killed = has_crashed || !has_ended && !built.succeeded();
    Ending { output: built.output(), outcome: end.map(|_| built), was_killed }
}
