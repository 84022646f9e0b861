//! Prepares a copy of a tree for replays. If there is no usable recording, it first records a build.

use std::ffi::OsString;
use std::rc::Rc;

use anyhow::{Result, anyhow};
use bstr::ByteSlice;

use super::checkpoint::{self, Checkpoint};
use super::folder::RecordingFolder;
use super::outputs::Outputs;
use super::planner::{self, ExpectedBuild};
#[cfg(any(target_os = "linux", target_os = "android"))]
use super::record::record;
use super::recording::{Origin, Recording};
use super::replayer::Replayer;
use crate::support::progress;
use crate::trees::observe::history::Store;
use crate::trees::relay;
use crate::trees::snapshot::{Noise, Snapshot};
use crate::trees::stamp::StoredPath;
use crate::trees::tree_copy::TreeCopy;

/// A fresh copy of the tree that has not yet been checked against a recording.
struct Setup<'a> {
    tree_copy: &'a TreeCopy<'a>,
    fresh: Checkpoint,
    jobs: usize,
}

/// The result of replaying a clean build under the reference. The copy of the tree still holds the
/// files of that build.
struct CleanReplay {
    outputs: Outputs,
    expected: ExpectedBuild,
}

/// Prepares `tree_copy` for replays of the recording in `folder`. If that recording is missing or
/// does not match the tree, a real build is recorded to replace it. `jobs` is the job count at which
/// the reference replays a clean build, to find out what to expect.
///
/// Also returns the recording as it is stored, with its paths not adjusted to `tree_copy`.
pub fn open<'a>(
    tree_copy: &'a TreeCopy<'a>,
    folder: &RecordingFolder,
    jobs: usize,
) -> Result<(Replayer<'a>, Recording)> {
    let (mut setup, origin) = Setup::new(tree_copy, jobs)?;
    let reason = match folder.read(&origin) {
        Ok(recording) => match setup.replay_clean(&recording, folder.store())? {
            Ok(replay) => return Ok((setup.finish(replay)?, recording)),
            Err(mismatch) => format!("is out of date ({})", mismatch.trim_end()),
        },
        Err(reason) => reason.to_owned(),
    };
    progress::say(&format!("{} {reason}: recording one real build, serially", folder.shown));
    folder.clear()?;
    let (recording, replay, _) = setup.record(origin, folder.store(), None)?;
    folder.write(&recording)?;
    Ok((setup.finish(replay)?, recording))
}

/// Prepares replays of a tree that has been edited since `recording` was made. The recording in
/// `folder` is not changed. An action is new if `recording` has none with the same working folder and
/// code. Each new action really runs once, so that it can be recorded. Also returns the number of new
/// actions.
pub fn open_edited<'a>(
    tree_copy: &'a TreeCopy<'a>,
    folder: &RecordingFolder,
    recording: &Recording,
    jobs: usize,
) -> Result<(Replayer<'a>, usize)> {
    progress::say(&format!("running the new actions of {}", tree_copy.dir.display()));
    let (mut setup, origin) = Setup::new(tree_copy, jobs)?;
    let known = Outputs::new(recording, folder.store(), tree_copy)?;
    let store = Store(tree_copy.new_folder("store")?);
    let (_, replay, new_actions) = setup.record(origin, store, Some(&known))?;
    Ok((setup.finish(replay)?, new_actions))
}

impl<'a> Setup<'a> {
    fn new(tree_copy: &'a TreeCopy<'a>, jobs: usize) -> Result<(Setup<'a>, Origin)> {
        let listing = tree_copy.listing(true)?;
        let origin = Origin::of(tree_copy, &listing)?;
        listing.write()?;
        let fresh = Checkpoint::take(&tree_copy.root, &tree_copy.new_folder("fresh")?)?;
        Ok((Setup { tree_copy, fresh, jobs }, origin))
    }

    /// Records a real build, and checks that the reference can replay it. `known` is an optional
    /// earlier recording. The `usize` in the result is the number of actions that were not found in
    /// `known`.
    fn record(
        &mut self,
        origin: Origin,
        store: Store,
        known: Option<&Outputs>,
    ) -> Result<(Recording, CleanReplay, usize)> {
        self.fresh.restore()?;
        let (mut recording, new_actions) = record(self.tree_copy, origin, &store, known)?;
        let real_files = Snapshot::of(&self.tree_copy.root);
        let replay = self.replay_clean(&recording, store)?.map_err(|mismatch| {
            anyhow!(
                "this build cannot be replayed. Its targets must lie within the tree, it must have \
                 the same actions every time, and mamake must not read standard input. But in a replay {mismatch}"
            )
        })?;
        let unfaithful = real_files.differences(&replay.expected.files, &Noise::default());
        recording.unfaithful_files = unfaithful.into_iter().map(StoredPath).collect();
        Ok((recording, replay, new_actions))
    }

    /// Replays a clean build of `recording` under the reference. If that build fails or differs from
    /// the recording, the result is `Ok(Err(description))`.
    fn replay_clean(
        &mut self,
        recording: &Recording,
        store: Store,
    ) -> Result<Result<CleanReplay, String>> {
        self.fresh.restore()?;
        let outputs = Outputs::new(recording, store, self.tree_copy)?;
        let expected = match planner::plan(self.tree_copy, &outputs, true, self.jobs)? {
            Ok(expected) => expected,
            Err(failure) => return Ok(Err(failure)),
        };
        if let Some(mismatch) =
            planner::mismatch_with_recording(&expected.plan, &outputs.recording, self.jobs)
        {
            return Ok(Err(self.tree_copy.relative(&mismatch)));
        }
        Ok(Ok(CleanReplay { outputs, expected }))
    }

    fn finish(self, replay: CleanReplay) -> Result<Replayer<'a>> {
        let Setup { tree_copy, fresh, jobs } = self;
        checkpoint::spread_mtimes(&tree_copy.root)?;
        Ok(Replayer {
            tree_copy,
            outputs: replay.outputs,
            fresh,
            built: Checkpoint::take(&tree_copy.root, &tree_copy.new_folder("built")?)?,
            clean: Rc::new(replay.expected),
            clean_jobs: jobs,
        })
    }
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn record(_: &TreeCopy, _: Origin, _: &Store, _: Option<&Outputs>) -> Result<(Recording, usize)> {
    anyhow::bail!("recording a build needs Linux's inotify, which this system lacks")
}

/// Removes every `-j` option from a build command, and returns the last job count. The recording is
/// always made serially, and a replay passes the job count directly to `mamake`.
pub fn take_job_count(command: &mut Vec<OsString>) -> Option<usize> {
    /// The options of `mamake` that take no value, and so can precede `j` in one word, as in `-kj4`.
    const FLAGS: &[u8] = b"ceiknFGNS";
    let mut jobs: Option<usize> = None;
    let mut words = std::mem::take(command).into_iter().peekable();
    while let Some(word) = words.next() {
        let option = word.as_encoded_bytes().strip_prefix(b"-").unwrap_or_default();
        let Some((flags, attached)) = option.split_once_str("j") else {
            command.push(word);
            continue;
        };
        let value = match words.peek() {
            Some(next) if attached.is_empty() => next.as_encoded_bytes(),
            _ => attached,
        };
        let is_count = !value.is_empty() && value.iter().all(u8::is_ascii_digit);
        if !is_count || !flags.iter().all(|flag| FLAGS.contains(flag)) {
            command.push(word);
            continue;
        }
        jobs = relay::job_count(&[format!("-j{}", value.as_bstr()).into()]);
        if !flags.is_empty() {
            command.push(format!("-{}", flags.as_bstr()).into());
        }
        if attached.is_empty() {
            words.next();
        }
    }
    jobs
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_job_count_is_taken_out_of_a_command_in_each_spelling() {
        for (line, rest, jobs) in [
            ("bin/package make -j16", "bin/package make", Some(16)),
            ("mamake -j 4 all", "mamake all", Some(4)),
            ("mamake -kj4 -j0 all", "mamake -k all", Some(1)),
            ("mamake -Cj4 --jump -j", "mamake -Cj4 --jump -j", None),
        ] {
            let mut command: Vec<OsString> = line.split(' ').map(OsString::from).collect();
            assert_eq!(take_job_count(&mut command), jobs, "{line}");
            assert_eq!(command.join(" ".as_ref()), rest);
        }
    }
}
