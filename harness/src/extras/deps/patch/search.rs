//! Searches for the largest patch that passes the trial builds. An edit that fails is tried again in
//! a more cautious style. If that fails too, its finding is reported as not fixed, with the reason.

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

/// The limit on the number of plans to try. Once it is reached, a failed trial build makes the search
/// drop the first failing addition (new prerequisite) and all additions after it.
const MAX_PLANS: usize = 24;

#[derive(Default)]
pub struct Patch {
    pub edits: Edits,
    pub diff: Vec<u8>,
    /// The reason for each defect that the patch does not fix.
    pub obstacles: HashMap<NeedId, String>,
    /// The sources whose changes rerun more actions with the patch than without it, with the largest
    /// increase first.
    pub costs: Vec<Reruns>,
    /// The outputs of actions that read an edited Mamfile.
    pub outputs_of_mamfile_readers: Vec<PathBuf>,
    /// Whether a second build has verified that the edits make no further action due.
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

/// Returns a verified patch that fixes as many of the defects in `needs` as possible. The copy must
/// still be as the build of `build_log` has left it.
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

    /// Returns whether the trial build has fixed every defect that was attempted. For each defect
    /// that remains, `fall_back` switches to the cautious edit style or gives up.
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

    /// Finds by bisection the first addition that makes the trial build fail. For the defects of that
    /// addition, `fall_back` switches to the cautious edit style or gives up. If `is_last`, the
    /// defects of all later additions are given up too.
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

    /// Switches `need` from the usual edit style to the cautious one. If it was cautious already, or
    /// if `is_last`, gives it up with `reason`.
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
