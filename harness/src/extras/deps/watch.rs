//! Builds the copy of the tree with the reference, and fills a build log. The log gets the observed
//! file accesses, and the records of the journal, in which the reference reports its rules and
//! actions.

use std::os::fd::BorrowedFd;

use anyhow::Result;
use mamake_common::journal::{Record, Reply};
use mamake_common::text::path;

use super::build_log::BuildLog;
use crate::extras::build_dir::BuildDir;
use crate::trees::observe::journal::{self, JournalReader};
use crate::trees::observe::recorder::Recorder;
use crate::trees::tree_copy::{Built, CommandAdditions, TreeCopy};

/// Receives the records in which the reference interpreter reports its rules and actions during a
/// build.
struct Follower<'a, 'r> {
    build_log: BuildLog,
    recorder: Option<&'a mut Recorder<'r>>,
}

/// Builds the copy of the tree as it is, without first copying changed files from the user's tree.
/// `recorder` watches which files the actions read and write. Without it, the returned log lists no
/// such accesses.
pub fn build(
    tree_copy: &TreeCopy,
    copy: &mut BuildDir,
    recorder: Option<&mut Recorder>,
) -> Result<(Built, Result<BuildLog>)> {
    let mut build_log = BuildLog::default();
    build_log.files.extend(recorder.iter().flat_map(|recorder| recorder.sources()));
    let mut follower = Follower { build_log, recorder };
    let (built, followed) = journal::follow(tree_copy, &mut follower, |variables| {
        let additions = CommandAdditions { variables, ..CommandAdditions::default() };
        copy.build_as_it_is(tree_copy, additions)
    })?;
    let followed = followed.and_then(|()| follower.take_effects(false));
    Ok((built, followed.map(|()| follower.build_log)))
}

impl Follower<'_, '_> {
    /// Adds the file accesses since the previous call to the build log. `has_succeeded` says whether
    /// an action has just ended successfully.
    fn take_effects(&mut self, has_succeeded: bool) -> Result<()> {
        if let Some(recorder) = &mut self.recorder {
            for effect in recorder.take(has_succeeded)? {
                self.build_log.record_usage(&effect.path, effect.usage);
            }
        }
        Ok(())
    }

    /// Handles a journal message that needs our reply, such as the start or the end of an action. The
    /// interpreter is paused until it gets the reply. At the start of an action, we may restore the
    /// action's outputs from an earlier build. The reply then tells the interpreter to skip the action.
    fn take_pausing_record(&mut self, record: &Record) -> Result<Reply> {
        self.take_effects(matches!(record, Record::ActionEnded { has_succeeded: true }))?;
        self.build_log.take(record)?;
        let Some(recorder) = &mut self.recorder else { return Ok(Reply::Continue) };
        let is_restored = match (record, self.build_log.working_directory()) {
            (Record::ActionStarted(action), Some(folder)) => {
                recorder.start(folder, action.target, action.script)?
            }
            _ => false,
        };
        recorder.watcher.discard()?;
        if is_restored {
            self.build_log.record_reuse();
        }
        Ok(if is_restored { Reply::Skip } else { Reply::Continue })
    }
}

impl JournalReader for Follower<'_, '_> {
    fn take(&mut self, record: &Record) -> Result<Reply> {
        if record.needs_reply() {
            return self.take_pausing_record(record);
        }
        self.build_log.take(record)?;
        let looked_up = match record {
            Record::RuleOpened { rule } => vec![*rule],
            Record::RuleMade(rule) => vec![rule.name, rule.found_elsewhere.unwrap_or_default()],
            _ => Vec::new(),
        };
        if let Some((recorder, folder)) =
            self.recorder.as_mut().zip(self.build_log.working_directory())
        {
            for file in looked_up {
                recorder.record_lookup(&folder.join(path(file)));
            }
        }
        Ok(Reply::Continue)
    }

    fn queue(&self) -> Option<BorrowedFd<'_>> {
        self.recorder.as_ref().map(|recorder| recorder.watcher.queue())
    }

    fn gather(&mut self) -> Result<()> {
        self.recorder.as_mut().map_or(Ok(()), |recorder| recorder.watcher.gather())
    }
}
