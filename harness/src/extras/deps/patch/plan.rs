//! Decides which prerequisites to add to which rules, so that few lines mend many findings.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use index_vec::{IndexVec, define_index_type};

use super::edit_sites::EditSites;
use super::mamfiles::Mamfiles;
use super::spelling::{Obstacle, Speller, spellable_name};
use crate::extras::deps::build_log::{FileId, Location, Moment, RuleId, RunId};
use crate::extras::deps::defect::Defect;
use crate::extras::deps::survey::{Survey, Surveys};

const NOT_EDITABLE: Obstacle = "its block is not in a Mamfile of the tree that can be edited";

/// An action that lacks more files than this copies or packs them, so no header includes them.
/// To look for one would take the number of its reads for each of its files.
const MAX_INCLUDED_FILES: usize = 200;

define_index_type! { pub struct NeedId = usize; }

pub type Needs<'a> = IndexVec<NeedId, Need<'a>>;

/// A defect that is to be mended.
pub struct Need<'a> {
    pub run: RunId,
    pub defect: &'a Defect,
    pub style: EditStyle,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EditStyle {
    /// As a maintainer would.
    Usual,
    /// With the line that can disturb the least, since the usual one has failed the proof.
    Cautious,
    /// For this reason.
    Never(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Prerequisite {
    Rule(RuleId),
    NewSource {
        is_optional: bool,
    },
    Library,
    /// A rule that is awaited, but passes on no age.
    Awaited(RuleId),
}

pub struct Addition {
    pub run: RunId,
    pub site: RuleId,
    /// If it is not for the block of `site`, but to precede this line.
    pub before: Option<Location>,
    pub prerequisite: Prerequisite,
    pub name: String,
    pub is_cautious: bool,
    pub needs: Vec<NeedId>,
}

#[derive(Default)]
pub struct PatchPlan {
    /// A later one may rely on those before it.
    pub additions: Vec<Addition>,
    pub obstacles: BTreeMap<NeedId, Obstacle>,
}

/// A file that several rules use without naming it, and the rule that stands for it, if there is one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Lack {
    file: FileId,
    needed: Option<RuleId>,
    is_cautious: bool,
}

/// The rules that have one `Lack`, each with the needs that supplying it would meet.
type Lacking = BTreeMap<RuleId, Vec<NeedId>>;

struct PatchPlanner<'a> {
    run: RunId,
    surveys: &'a Surveys<'a>,
    survey: &'a Survey<'a>,
    mamfiles: &'a Mamfiles,
    speller: &'a Speller<'a>,
    edit_sites: EditSites<'a>,
    plan: &'a mut PatchPlan,
    /// For each rule that has been added as a prerequisite.
    added: HashMap<RuleId, FirstWait>,
    /// How many files each rule lacks.
    lack_counts: HashMap<RuleId, usize>,
}

/// The addition that waits for a rule before any other does.
#[derive(Clone, Copy)]
struct FirstWait {
    addition: usize,
    when: Moment,
}

pub fn make(surveys: &Surveys, needs: &Needs, mamfiles: &Mamfiles, speller: &Speller) -> PatchPlan {
    let mut plan = PatchPlan::default();
    let mut by_run: BTreeMap<RunId, Vec<(NeedId, &Need)>> = BTreeMap::new();
    for (id, need) in needs.iter_enumerated() {
        if !matches!(need.style, EditStyle::Never(_)) {
            by_run.entry(need.run).or_default().push((id, need));
        }
    }
    for (run, needs) in by_run {
        let (survey, added) = (&surveys[run], HashMap::new());
        let edit_sites = EditSites::new(survey, mamfiles);
        PatchPlanner {
            run,
            surveys,
            survey,
            mamfiles,
            speller,
            edit_sites,
            plan: &mut plan,
            added,
            lack_counts: HashMap::new(),
        }
        .mend(&needs);
    }
    plan
}

impl PatchPlanner<'_> {
    fn mend(&mut self, needs: &[(NeedId, &Need)]) {
        let mut lacks: BTreeMap<Lack, Lacking> = BTreeMap::new();
        for &(id, Need { defect, style, .. }) in
            needs.iter().filter(|(_, need)| !need.defect.only_waits)
        {
            let lack = Lack {
                file: defect.file,
                needed: defect.needed,
                is_cautious: *style == EditStyle::Cautious,
            };
            lacks.entry(lack).or_default().entry(defect.lacking).or_default().push(id);
            *self.lack_counts.entry(defect.lacking).or_default() += 1;
        }
        // A library brings its headers, and a later rule may bring an earlier one.
        let mut lacks: Vec<(Lack, Lacking)> = lacks.into_iter().collect();
        let order = |lack: &Lack| Some(self.survey.run.block(lack.needed?)?.order);
        lacks.sort_by_cached_key(|(lack, _)| {
            Reverse((self.name_for_bind(lack).is_some(), order(lack)))
        });
        lacks.into_iter().for_each(|(lack, lacking)| self.supply(lack, lacking));

        let mut waits: Vec<&(NeedId, &Need)> =
            needs.iter().filter(|(_, need)| need.defect.only_waits).collect();
        waits.sort_by_key(|(_, need)| self.deadline(need.defect));
        waits.into_iter().for_each(|(id, need)| self.wait(*id, need));
    }

    /// Adds the file to as few rules as reach all of `lacking`.
    fn supply(&mut self, lack: Lack, mut lacking: Lacking) {
        let speller = self.speller;
        let spelled = match lack.needed {
            Some(rule) => speller
                .rule(self.survey, rule, !lack.is_cautious)
                .map(|name| (Prerequisite::Rule(rule), name)),
            None => speller.source(self.survey, lack.file, lack.is_cautious).map(|name| {
                (Prerequisite::NewSource { is_optional: self.is_optional(lack.file) }, name)
            }),
        };
        self.pass_over_supplied(lack, &mut lacking);
        if let Some(library) = self.name_for_bind(&lack) {
            self.bind(lack, &library, &mut lacking);
        }
        let (prerequisite, name) = match spelled {
            Ok(spelled) => spelled,
            Err(obstacle) => return self.refuse(lacking.into_values().flatten(), obstacle),
        };
        let may_include_it =
            |reader: &RuleId| !lack.is_cautious && self.lack_counts[reader] <= MAX_INCLUDED_FILES;
        let readers: BTreeSet<RuleId> = lacking.keys().copied().filter(may_include_it).collect();
        for (site, readers) in self.edit_sites.choose(lack.file, lack.needed, &readers) {
            let needs =
                readers.iter().filter_map(|reader| lacking.remove(reader)).flatten().collect();
            self.add(site, prerequisite, &name, lack, needs);
        }
        // A reader passes the file's age on to those that depend on it, which come later.
        let mut readers: Vec<RuleId> = lacking.keys().copied().collect();
        readers.sort_by_key(|&reader| self.survey.run.block(reader).map(|block| block.order));
        for reader in readers {
            let Some(mut needs) = lacking.remove(&reader) else { continue };
            if !lack.is_cautious && !lacking.is_empty() && !self.survey.run.rules[reader].is_ignored
            {
                let served = take_among(&mut lacking, &self.edit_sites.above([reader]));
                needs.extend(served.into_values().flatten());
            }
            self.add(reader, prerequisite, &name, lack, needs);
        }
    }

    /// Takes out of `lacking` the rules that already depend on the file, through an earlier addition.
    fn pass_over_supplied(&mut self, lack: Lack, lacking: &mut Lacking) {
        let Some(needed) = lack.needed.filter(|_| !lack.is_cautious) else { return };
        let above = self.edit_sites.above([needed]);
        let mut unexplained: Lacking = take_among(lacking, &above);
        for addition in
            self.plan.additions.iter_mut().rev().take_while(|addition| addition.run == self.run)
        {
            if unexplained.is_empty() {
                break;
            }
            let brings_it = match addition.prerequisite {
                Prerequisite::Rule(rule) => above.contains(&rule),
                other => other == Prerequisite::Library && above.contains(&addition.site),
            };
            if brings_it {
                let served = self.edit_sites.above([addition.site]);
                addition
                    .needs
                    .extend(take_among(&mut unexplained, &served).into_values().flatten());
            }
        }
        lacking.extend(unexplained);
    }

    /// The NAME of the archive `libNAME.a`, if it is one that `bind` would find.
    fn name_for_bind(&self, lack: &Lack) -> Option<String> {
        let Survey { build_log, run, .. } = self.survey;
        let file = &build_log.files[lack.file];
        let name = file.file_name()?.to_str()?.strip_prefix("lib")?.strip_suffix(".a")?;
        let installed = run.roots.iter().filter(|(variable, _)| *variable == "INSTALLROOT");
        let mut folders = installed.map(|(_, root)| root.join("lib")).chain([run.homes[0].clone()]);
        let is_found = folders.any(|folder| Some(&*folder) == file.parent());
        spellable_name(name.as_bytes()).ok().filter(|_| is_found && !lack.is_cautious)
    }

    fn bind(&mut self, lack: Lack, library: &str, lacking: &mut Lacking) {
        let run = self.survey.run;
        let headers = run.rule_id(format!("_hdrdeps_lib{library}_").as_bytes());
        // `bind` cannot be made to hold for only some rounds.
        let all_rounds_lack = |reader: &RuleId| {
            let mut rounds =
                run.block(*reader).into_iter().flat_map(|block| self.mamfiles.rounds(block));
            rounds.all(|round| round.run == self.run && lacking.contains_key(&round.rule))
        };
        let binders: Vec<RuleId> = lacking.keys().copied().filter(all_rounds_lack).collect();
        for binder in binders {
            let needs = lacking.remove(&binder).unwrap_or_default();
            self.add(binder, Prerequisite::Library, library, lack, needs);
            headers
                .filter(|&headers| run.precedes(headers, binder))
                .into_iter()
                .for_each(|headers| self.edit_sites.add(binder, headers));
        }
    }

    fn add(
        &mut self,
        site: RuleId,
        prerequisite: Prerequisite,
        name: &str,
        lack: Lack,
        needs: Vec<NeedId>,
    ) {
        let Some(block) = self.survey.run.block(site).filter(|block| self.mamfiles.can_edit(block))
        else {
            return self.refuse(needs, NOT_EDITABLE);
        };
        if let Some(needed) = lack.needed {
            self.edit_sites.add(site, needed);
            self.note_awaited(needed, self.start_or_end(site).unwrap_or(block.ended));
        }
        let (run, name, is_cautious) = (self.run, name.to_owned(), lack.is_cautious);
        self.plan.additions.push(Addition {
            run,
            site,
            before: None,
            prerequisite,
            name,
            is_cautious,
            needs,
        });
    }

    fn note_awaited(&mut self, needed: RuleId, when: Moment) {
        let next = FirstWait { addition: self.plan.additions.len(), when };
        let first = self.added.entry(needed).or_insert(next);
        if next.when < first.when {
            *first = next;
        }
    }

    fn start_or_end(&self, rule: RuleId) -> Option<Moment> {
        let started = self.survey.run.rules[rule]
            .action
            .map(|action| self.survey.build_log.actions[action].started);
        started.or(self.survey.run.block(rule).map(|block| block.ended))
    }

    /// When the wait must be over.
    fn deadline(&self, defect: &Defect) -> Moment {
        let run = self.survey.run;
        let Some(line) = &defect.line else {
            return self.start_or_end(defect.lacking).unwrap_or_default();
        };
        match run.block(defect.lacking).filter(|block| block.opened_at == *line) {
            Some(block) => block.opened,
            None => {
                let mut reads = run.own_reads.iter();
                let read = reads.find(|read| read.at == *line && read.rule == defect.lacking);
                read.map(|read| read.when).unwrap_or_default()
            }
        }
    }

    /// Mends a race by waiting for a rule. If an earlier line waits for it already, that will do.
    fn wait(&mut self, id: NeedId, Need { defect, style, .. }: &Need) {
        let Some(needed) = defect.needed else { return };
        let (deadline, is_cautious) = (self.deadline(defect), *style == EditStyle::Cautious);
        if let Some(first) = self.added.get(&needed)
            && first.when <= deadline
            && !is_cautious
        {
            return self.plan.additions[first.addition].needs.push(id);
        }
        let can_edit = match &defect.line {
            Some(line) => !self.mamfiles.line(line).is_empty(),
            None => self
                .survey
                .run
                .block(defect.lacking)
                .is_some_and(|block| self.mamfiles.can_edit(block)),
        };
        match self.speller.rule(self.survey, needed, !is_cautious) {
            Ok(name) if can_edit => {
                self.note_awaited(needed, deadline);
                self.plan.additions.push(Addition {
                    run: self.run,
                    site: defect.lacking,
                    before: defect.line.clone(),
                    prerequisite: Prerequisite::Awaited(needed),
                    name,
                    is_cautious,
                    needs: vec![id],
                });
            }
            other => self.refuse([id], other.err().unwrap_or(NOT_EDITABLE)),
        }
    }

    fn refuse(&mut self, needs: impl IntoIterator<Item = NeedId>, obstacle: Obstacle) {
        self.plan.obstacles.extend(needs.into_iter().map(|need| (need, obstacle)));
    }

    /// A product that no rule promises may be missing from another build, as may a `dontcare` one.
    fn is_optional(&self, file: FileId) -> bool {
        let mut rules = self.surveys.iter().flat_map(|survey| {
            survey.rules_of.get(&file).into_iter().flatten().map(|&rule| &survey.run.rules[rule])
        });
        match self.survey.build_log.writers.contains_key(&file) {
            true => rules.all(|rule| rule.is_optional),
            false => rules.any(|rule| rule.is_optional),
        }
    }
}

fn take_among(lacking: &mut Lacking, rules: &HashSet<RuleId>) -> Lacking {
    rules.iter().filter_map(|rule| lacking.remove_entry(rule)).collect()
}
