//! Looks for the largest patch that passes the proof. What fails it is tried in a more cautious
//! manner, and then given up with the reason.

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
use crate::extras::deps::build_log::BuildLog;
use crate::extras::deps::builder::Builder;
use crate::extras::deps::survey::Surveys;
use crate::support::progress;
use crate::support::scope::Edition;
use crate::trees::tree_copy::TreeCopy;

/// After so many plans that have failed, all that follows the first faulty addition is given up.
const MAX_PLANS: usize = 24;

#[derive(Default)]
pub struct Patch {
    pub edits: Edits,
    pub diff: Vec<u8>,
    /// Why each of the other needs is not mended.
    pub obstacles: HashMap<NeedId, String>,
    /// The costliest first.
    pub costs: Vec<Reruns>,
    pub products_of_mamfiles: Vec<PathBuf>,
    pub is_checked_for_reruns: bool,
}

/// How many actions an edit of `file` reruns.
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

/// The copy must be as the build of `build_log` has left it.
pub fn find<'a>(
    tree_copy: &TreeCopy,
    builder: &mut Builder,
    build_log: &'a BuildLog,
    surveys: &'a Surveys<'a>,
    needs: Needs<'a>,
) -> Result<Patch> {
    progress::say("proving the edits");
    let may_be_old = tree_copy.edition == Some(Edition::July2024);
    let mamfiles = &Mamfiles::read(build_log, |file| builder.is_users(file), may_be_old);
    let speller = Speller::new(mamfiles, &tree_copy.root);
    let prover = Prover::new(builder, build_log, surveys)?;
    let mut search = PatchSearch { build_log, mamfiles, prover, needs };
    search.refuse_what_would_stay_due(surveys);
    for plans in 1.. {
        let plan = plan::make(surveys, &search.needs, mamfiles, &speller);
        for (&need, &obstacle) in &plan.obstacles {
            search.needs[need].style = EditStyle::Never(obstacle.to_owned());
        }
        if plan.additions.is_empty() {
            break;
        }
        let is_last = plans >= MAX_PLANS;
        match search.prove(&plan.additions)? {
            Ok(proved) if search.mends_all(&proved, is_last) => {
                return search.patch(tree_copy, surveys, &plan.additions, proved);
            }
            Ok(_) => {}
            Err(reason) => search.blame(&plan.additions, reason, is_last)?,
        }
    }
    Ok(Patch { obstacles: search.obstacles(), ..Patch::default() })
}

impl PatchSearch<'_, '_> {
    /// Spares the proof the commonest failure: a file that the build writes after its reader's target.
    fn refuse_what_would_stay_due(&mut self, surveys: &Surveys) {
        let age = |file: &std::path::Path| file.metadata().and_then(|file| file.modified()).ok();
        for need in self.needs.iter_mut().filter(|need| !need.defect.only_waits) {
            let (survey, rule) = (&surveys[need.run], need.defect.lacking);
            let source = need
                .defect
                .needed
                .map_or(self.build_log.files[need.defect.file].clone(), |needed| {
                    survey.run.file(needed)
                });
            let is_product = self.build_log.writers.contains_key(&need.defect.file);
            let target_age =
                age(&survey.run.target(rule)).filter(|_| is_product && !survey.always_due[rule]);
            if target_age.is_some()
                && target_age < age(&source)
                && self.prover.is_fresh(survey.run, rule)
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

    fn mends_all(&mut self, proved: &Proved, is_last: bool) -> bool {
        let signature = |need: &Need| Signature::of(self.build_log, need.defect);
        let is_tried = |need: &Need| !matches!(need.style, EditStyle::Never(_));
        let stays = |id: &NeedId| {
            is_tried(&self.needs[*id]) && proved.defects.contains(&signature(&self.needs[*id]))
        };
        let left: Vec<NeedId> = self.needs.indices().filter(stays).collect();
        left.iter()
            .for_each(|&need| self.retreat(need, "no line that was tried has mended it", is_last));
        left.is_empty()
    }

    /// Finds the first addition that fails the proof, by halving.
    fn blame(&mut self, additions: &[Addition], mut reason: String, is_last: bool) -> Result<()> {
        let (mut good, mut bad) = (0, additions.len());
        while bad - good > 1 {
            let middle = good.midpoint(bad);
            match self.prove(&additions[..middle])? {
                Ok(_) => good = middle,
                Err(other) => (bad, reason) = (middle, other),
            }
        }
        for &need in &additions[good].needs {
            self.retreat(need, &reason, is_last);
        }
        for &need in
            additions[bad..].iter().flat_map(|addition| &addition.needs).filter(|_| is_last)
        {
            self.retreat(need, "it was not tried, since too many other edits have failed", true);
        }
        Ok(())
    }

    fn retreat(&mut self, need: NeedId, reason: &str, is_last: bool) {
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
        surveys: &Surveys,
        additions: &[Addition],
        proved: Proved,
    ) -> Result<Patch> {
        let edits = edits::write(self.build_log, self.mamfiles, additions);
        let before = cost::reruns_by_source(surveys);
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
            products_of_mamfiles: proved.products_of_mamfiles,
            is_checked_for_reruns: self.prover.checks_what_is_due(),
        })
    }
}
