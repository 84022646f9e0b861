//! Looks for the largest patch that passes the proof. What fails it is tried in a more cautious
//! manner, and then given up with the reason.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;

use super::edits::{self, Edits};
use super::mamfiles::Mamfiles;
use super::plan::{self, Addition, Manner, Need, NeedId};
use super::proof::{Outcome, Proved, Prover, Signature};
use super::spelling::Speller;
use super::{cost, diff};
use crate::support::progress;
use crate::support::scope::Edition;
use crate::trees::deps::account::Account;
use crate::trees::deps::observe::Builder;
use crate::trees::deps::survey::Survey;
use crate::trees::workshop::Workshop;

/// After so many plans that have failed, all that follows the first faulty addition is given up.
const MOST_PLANS: usize = 24;

#[derive(Default)]
pub struct Patch {
    pub edits: Edits,
    pub diff: Vec<u8>,
    /// Why each of the other needs is not mended.
    pub obstacles: HashMap<NeedId, String>,
    /// The dearest first.
    pub costs: Vec<Cost>,
    pub products_of_mamfiles: Vec<PathBuf>,
    pub is_checked_for_reruns: bool,
}

/// How many actions an edit of `file` reruns.
pub struct Cost {
    pub file: PathBuf,
    pub before: usize,
    pub after: usize,
}

struct Search<'a, 'w> {
    account: &'a Account,
    mamfiles: &'a Mamfiles,
    prover: Prover<'a, 'w>,
    needs: Vec<Need<'a>>,
}

/// The copy must be as the build of `account` has left it.
pub fn find<'a>(
    workshop: &Workshop,
    builder: &mut Builder,
    account: &'a Account,
    surveys: &'a [Survey<'a>],
    needs: Vec<Need<'a>>,
) -> Result<Patch> {
    progress::say("proving the edits");
    let may_be_old = workshop.edition == Some(Edition::July2024);
    let mamfiles = &Mamfiles::read(account, |file| builder.is_users(file), may_be_old);
    let speller = Speller::new(mamfiles, &workshop.root);
    let prover = Prover::new(builder, account, surveys)?;
    let mut search = Search { account, mamfiles, prover, needs };
    search.refuse_what_would_stay_due(surveys);
    for plans in 1.. {
        let plan = plan::make(surveys, &search.needs, mamfiles, &speller);
        for (&need, &obstacle) in &plan.obstacles {
            search.needs[need].manner = Manner::Never(obstacle.to_owned());
        }
        if plan.additions.is_empty() {
            break;
        }
        let is_last = plans >= MOST_PLANS;
        match search.prove(&plan.additions)? {
            Ok(proved) if search.mends_all(&proved, is_last) => {
                return search.patch(workshop, surveys, &plan.additions, proved);
            }
            Ok(_) => {}
            Err(reason) => search.blame(&plan.additions, reason, is_last)?,
        }
    }
    Ok(Patch { obstacles: search.obstacles(), ..Patch::default() })
}

impl Search<'_, '_> {
    /// Spares the proof the commonest failure: a file that the build writes after its reader's target.
    fn refuse_what_would_stay_due(&mut self, surveys: &[Survey]) {
        let age = |file: &std::path::Path| file.metadata().and_then(|file| file.modified()).ok();
        for need in self.needs.iter_mut().filter(|need| !need.hazard.only_waits) {
            let (survey, rule) = (&surveys[need.run], need.hazard.lacking);
            let source =
                need.hazard.needed.map_or(self.account.files[need.hazard.file].clone(), |needed| {
                    survey.run.file(needed)
                });
            let is_product = self.account.writers.contains_key(&need.hazard.file);
            let target_age =
                age(&survey.run.target(rule)).filter(|_| is_product && !survey.always_due[rule]);
            if target_age.is_some()
                && target_age < age(&source)
                && self.prover.is_fresh(survey.run, rule)
            {
                let reason = "the build writes the file again later, so the rule would be due with nothing changed";
                need.manner = Manner::Never(reason.to_owned());
            }
        }
    }

    fn prove(&mut self, additions: &[Addition]) -> Result<Outcome> {
        let edits = edits::write(self.account, self.mamfiles, additions);
        self.prover.prove(&diff::apply(self.mamfiles, &edits))
    }

    fn mends_all(&mut self, proved: &Proved, is_last: bool) -> bool {
        let signature = |need: &Need| Signature::of(self.account, need.hazard);
        let is_tried = |need: &Need| !matches!(need.manner, Manner::Never(_));
        let stays = |id: &NeedId| {
            is_tried(&self.needs[*id]) && proved.hazards.contains(&signature(&self.needs[*id]))
        };
        let left: Vec<NeedId> = (0..self.needs.len()).filter(stays).collect();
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
        let manner = &mut self.needs[need].manner;
        *manner = if *manner == Manner::Usual && !is_last {
            Manner::Cautious
        } else {
            Manner::Never(reason.to_owned())
        };
    }

    fn obstacles(&self) -> HashMap<NeedId, String> {
        let refused = self.needs.iter().enumerate().filter_map(|(id, need)| match &need.manner {
            Manner::Never(reason) => Some((id, reason.clone())),
            _ => None,
        });
        refused.collect()
    }

    fn patch(
        &self,
        workshop: &Workshop,
        surveys: &[Survey],
        additions: &[Addition],
        proved: Proved,
    ) -> Result<Patch> {
        let edits = edits::write(self.account, self.mamfiles, additions);
        let before = cost::reruns_by_source(surveys);
        let costs = proved.reruns.into_iter().map(|(file, after)| Cost {
            before: before.get(&file).copied().unwrap_or(0),
            after,
            file,
        });
        let mut costs: Vec<Cost> = costs.filter(|cost| cost.after > cost.before).collect();
        costs.sort_by_cached_key(|cost| (Reverse(cost.after - cost.before), cost.file.clone()));
        Ok(Patch {
            diff: diff::unified(&diff::apply(self.mamfiles, &edits), &workshop.root)?,
            edits,
            obstacles: self.obstacles(),
            costs,
            products_of_mamfiles: proved.products_of_mamfiles,
            is_checked_for_reruns: self.prover.checks_what_is_due(),
        })
    }
}
