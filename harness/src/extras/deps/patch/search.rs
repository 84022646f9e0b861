//! Searches for the largest patch that passes a trial build, which is a build with the edited Mamfiles.
//! An edit that fails is tried again in the form that is least likely to change the build. If that
//! fails too, the missing dependency is reported as not fixed, with the reason.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;

use super::edit::Edits;
use super::mamfiles::Mamfiles;
use super::plan::{self, Addition, EditStyle, Need, NeedId, Needs};
use super::proof::{ProofResult, Proved, Prover, Signature};
use super::spelling::Speller;
use super::{cost, diff, edits};
use crate::extras::deps::analysis::Analyses;
use crate::extras::deps::build_log::BuildLog;
use crate::extras::deps::builder::Builder;
use crate::support::progress;
use crate::support::scope::Edition;
use crate::trees::tree_copy::TreeCopy;

/// The limit on the number of candidate patches (plans) to try. After the limit, the search no longer
/// retries a new prerequisite that makes the trial build fail. It drops that prerequisite, and all that
/// follow it in the plan.
const MAX_PLANS: usize = 24;

#[derive(Default)]
pub struct Patch {
    pub edits: Edits,
    pub diff: Vec<u8>,
    /// For each defect that the patch does not fix, the reason why it could not be fixed.
    pub obstacles: HashMap<NeedId, String>,
    /// The source files for which the patch increases the number of actions that rerun when the file
    /// changes. The largest increase comes first.
    pub costs: Vec<Reruns>,
    /// The files that are written by actions which read an edited Mamfile. The patch may change their
    /// content.
    pub outputs_of_mamfile_readers: Vec<PathBuf>,
    /// Whether we have checked that the edits cause no extra reruns when the tree is built again. This
    /// cannot be checked if a second build of the tree fails even without the patch.
    pub is_checked_for_reruns: bool,
}

/// How many actions a change to `file` reruns, before and after the patch.
pub struct Reruns {
    pub file: PathBuf,
    pub before: usize,
    pub after: usize,
}

struct PatchSearch<'a, 'w> {
    build_log: &'a BuildLog,
    mamfiles: &'a Mamfiles,
    prover: Prover<'a, 'w>,
    needs: Needs<'a>,
}

/// Returns a patch that fixes as many of the defects in `needs` as possible and has passed a trial
/// build. The copy of the tree must not have changed since the build that `build_log` records.
pub fn find<'a>(
    tree_copy: &TreeCopy,
    builder: &mut Builder,
    build_log: &'a BuildLog,
    analyses: &'a Analyses<'a>,
    needs: Needs<'a>,
) -> Result<Patch> {
    progress::say("proving the edits");
    let may_be_old = tree_copy.edition == Some(Edition::July2024);
    let mamfiles = &Mamfiles::read(build_log, |file| builder.is_users(file), may_be_old);
    let speller = Speller::new(mamfiles, &tree_copy.root);
    let prover = Prover::new(builder, build_log, analyses)?;
    let mut search = PatchSearch { build_log, mamfiles, prover, needs };
    search.refuse_what_would_stay_due(analyses);
    for plans in 1.. {
        let plan = plan::make(analyses, &search.needs, mamfiles, &speller);
        for (&need, &obstacle) in &plan.obstacles {
            search.needs[need].style = EditStyle::Never(obstacle.to_owned());
        }
        if plan.additions.is_empty() {
            break;
        }
        let is_last = plans >= MAX_PLANS;
        match search.prove(&plan.additions)? {
            Ok(proved) if search.fixes_all(&proved, is_last) => {
                return search.patch(tree_copy, analyses, &plan.additions, proved);
            }
            Ok(_) => {}
            Err(reason) => search.blame(&plan.additions, reason, is_last)?,
        }
    }
    Ok(Patch { obstacles: search.obstacles(), ..Patch::default() })
}

impl PatchSearch<'_, '_> {
    /// Gives up in advance on the most common kind of edit that would fail a trial build. Suppose
    /// that an action reads a file, and the build writes that file again after the action has made
    /// its target. If the file were declared as a prerequisite, the action would be due in the next
    /// build although nothing has changed.
    fn refuse_what_would_stay_due(&mut self, analyses: &Analyses) {
        let mtime = |file: &std::path::Path| file.metadata().and_then(|file| file.modified()).ok();
        for need in self.needs.iter_mut().filter(|need| !need.defect.only_waits) {
            let analysis = &analyses[need.run];
            let rule = need.defect.lacking;
            let source = need
                .defect
                .needed
                .map_or(self.build_log.files[need.defect.file].clone(), |needed| {
                    analysis.run.file(needed)
                });
            let is_output = self.build_log.writers.contains_key(&need.defect.file);
            if !is_output || analysis.always_due[rule] {
                continue;
            }
            let target_mtime = mtime(&analysis.run.target(rule));
            if target_mtime.is_some()
                && target_mtime < mtime(&source)
                && self.prover.stays_up_to_date(analysis.run, rule)
            {
                let reason = "the build writes the file again later, so the rule would be due with nothing changed";
                need.style = EditStyle::Never(reason.to_owned());
            }
        }
    }

    fn prove(&mut self, additions: &[Addition]) -> Result<ProofResult> {
        let edits = edits::write(self.build_log, self.mamfiles, additions);
        self.prover.prove(&diff::apply(self.mamfiles, &edits))
    }

    /// Returns whether the trial build is free of all the defects that the patch tried to fix. Each
    /// defect that remains is passed to `fall_back`, which schedules a safer edit or gives up on it.
    fn fixes_all(&mut self, proved: &Proved, is_last: bool) -> bool {
        let signature = |need: &Need| Signature::of(self.build_log, need.defect);
        let is_tried = |need: &Need| !matches!(need.style, EditStyle::Never(_));
        let stays = |id: &NeedId| {
            is_tried(&self.needs[*id]) && proved.defects.contains(&signature(&self.needs[*id]))
        };
        let left: Vec<NeedId> = self.needs.indices().filter(stays).collect();
        for &need in &left {
            self.fall_back(need, "no line that was tried has mended it", is_last);
        }
        left.is_empty()
    }

    /// Finds by bisection the first addition (new prerequisite) that makes the trial build fail. The
    /// defects that it was meant to fix are passed to `fall_back`, which schedules a safer edit or
    /// gives up on them. `is_last` means that the search has reached `MAX_PLANS`. In that case we also
    /// give up on the defects of all later additions.
    fn blame(&mut self, additions: &[Addition], mut reason: String, is_last: bool) -> Result<()> {
        let mut good = 0;
        let mut bad = additions.len();
        while bad - good > 1 {
            let middle = good.midpoint(bad);
            match self.prove(&additions[..middle])? {
                Ok(_) => good = middle,
                Err(other) => {
                    bad = middle;
                    reason = other;
                }
            }
        }
        for &need in &additions[good].needs {
            self.fall_back(need, &reason, is_last);
        }
        if is_last {
            for &need in additions[bad..].iter().flat_map(|addition| &addition.needs) {
                let reason = "it was not tried, since too many other edits have failed";
                self.fall_back(need, reason, true);
            }
        }
        Ok(())
    }

    /// Handles a failed attempt to fix the defect `need`. The next attempt will use the cautious edit,
    /// which is the least likely to change the build. If that edit has failed already, or if `is_last`
    /// says that no retries are left, the defect is marked as not fixable, with `reason`.
    fn fall_back(&mut self, need: NeedId, reason: &str, is_last: bool) {
        let style = &mut self.needs[need].style;
        *style = if *style == EditStyle::Usual && !is_last {
            EditStyle::Cautious
        } else {
            EditStyle::Never(reason.to_owned())
        };
    }

    fn obstacles(&self) -> HashMap<NeedId, String> {
        let refused = self.needs.iter_enumerated().filter_map(|(id, need)| match &need.style {
            EditStyle::Never(reason) => Some((id, reason.clone())),
            _ => None,
        });
        refused.collect()
    }

    fn patch(
        &self,
        tree_copy: &TreeCopy,
        analyses: &Analyses,
        additions: &[Addition],
        proved: Proved,
    ) -> Result<Patch> {
        let edits = edits::write(self.build_log, self.mamfiles, additions);
        let before = cost::reruns_by_source(analyses);
        let costs = proved.reruns.into_iter().map(|(file, after)| Reruns {
            before: before.get(&file).copied().unwrap_or(0),
            after,
            file,
        });
        let mut costs: Vec<Reruns> = costs.filter(|cost| cost.after > cost.before).collect();
        costs.sort_by_cached_key(|cost| (Reverse(cost.after - cost.before), cost.file.clone()));
        Ok(Patch {
            diff: diff::unified(&diff::apply(self.mamfiles, &edits), tree_copy)?,
            edits,
            obstacles: self.obstacles(),
            costs,
            outputs_of_mamfile_readers: proved.outputs_of_mamfile_readers,
            is_checked_for_reruns: self.prover.checks_what_is_due(),
        })
    }
}
