//! Decides which prerequisites to add to which rules, so that few new lines fix many findings.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use index_vec::{IndexVec, define_index_type};

use super::edit_sites::EditSites;
use super::mamfiles::Mamfiles;
use super::spelling::{Obstacle, Speller, spellable_name};
use crate::extras::deps::analysis::{Analyses, Analysis};
use crate::extras::deps::build_log::{FileId, Location, Moment, RuleId, RunId};
use crate::extras::deps::defect::Defect;

const NOT_EDITABLE: Obstacle = "its block is not in a Mamfile of the tree that can be edited";

/// To save lines, the patch tries to add a missing file to the block of a header that includes it. This
/// search is skipped for an action with more undeclared reads than this limit, because such an action
/// probably copies or packs the files. The search would also take quadratic time: for each missing
/// file, it goes through all reads of the action.
const MAX_INCLUDED_FILES: usize = 200;

define_index_type! { pub struct NeedId = usize; }

pub type Needs<'a> = IndexVec<NeedId, Need<'a>>;

/// A defect that the patch should fix, and the style of edit to try for it.
pub struct Need<'a> {
    pub run: RunId,
    pub defect: &'a Defect,
    pub style: EditStyle,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EditStyle {
    /// Write the edit as a maintainer would, with few new lines. For example, use `bind` for a library.
    Usual,
    /// Write the edit that is least likely to change the build, because the usual edit has failed a
    /// trial build.
    Cautious,
    /// Do not try to fix the defect. The text gives the reason.
    Never(String),
}

/// The kind of prerequisite that the patch adds to a rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Prerequisite {
    /// A rule that already exists. The patch adds a `prev` line for it.
    Rule(RuleId),
    /// A file for which the patch declares a new rule, with `dontcare` if `is_optional`.
    NewSource { is_optional: bool },
    /// A library. The patch adds a `bind` line for it.
    Library,
    /// An existing rule that only has to finish first, to fix a race. A change to its file must not
    /// cause the waiting rule to be remade.
    Awaited(RuleId),
}

/// One prerequisite to add to the rule `site`, and the defects (`needs`) that this fixes.
pub struct Addition {
    pub run: RunId,
    pub site: RuleId,
    /// Set if a line of the Mamfile needs the file, rather than an action. The prerequisite then goes
    /// before that line. With `None`, it goes into the block of the rule `site`.
    pub before: Option<Location>,
    pub prerequisite: Prerequisite,
    pub name: String,
    pub is_cautious: bool,
    pub needs: Vec<NeedId>,
}

#[derive(Default)]
pub struct PatchPlan {
    /// The additions, in order. A later addition may rely on the ones before it.
    pub additions: Vec<Addition>,
    /// For each defect that the patch cannot fix, the reason why it cannot.
    pub obstacles: BTreeMap<NeedId, Obstacle>,
}

/// A file that some rules use without declaring it. `needed` is the existing rule for that file, if
/// there is one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Lack {
    file: FileId,
    needed: Option<RuleId>,
    is_cautious: bool,
}

/// The rules that lack one particular file, each with the defects that adding the file would fix.
type Lacking = BTreeMap<RuleId, Vec<NeedId>>;

struct PatchPlanner<'a> {
    run: RunId,
    analyses: &'a Analyses<'a>,
    analysis: &'a Analysis<'a>,
    mamfiles: &'a Mamfiles,
    speller: &'a Speller<'a>,
    edit_sites: EditSites<'a>,
    plan: &'a mut PatchPlan,
    /// For each rule that the plan has added as a prerequisite, the earliest point in the build at
    /// which a new line waits for that rule.
    added: HashMap<RuleId, FirstWait>,
    /// For each rule, the number of files that it uses without declaring them.
    lack_counts: HashMap<RuleId, usize>,
}

/// Several new lines may wait for the same rule. This struct identifies the line that waits earliest in
/// the build. `addition` is its index in `PatchPlan::additions`, and `when` is the moment at which it waits.
#[derive(Clone, Copy)]
struct FirstWait {
    addition: usize,
    when: Moment,
}

pub fn make(
    analyses: &Analyses,
    needs: &Needs,
    mamfiles: &Mamfiles,
    speller: &Speller,
) -> PatchPlan {
    let mut plan = PatchPlan::default();
    let mut by_run: BTreeMap<RunId, Vec<(NeedId, &Need)>> = BTreeMap::new();
    for (id, need) in needs.iter_enumerated() {
        if !matches!(need.style, EditStyle::Never(_)) {
            by_run.entry(need.run).or_default().push((id, need));
        }
    }
    for (run, needs) in by_run {
        let analysis = &analyses[run];
        let edit_sites = EditSites::new(analysis, mamfiles);
        PatchPlanner {
            run,
            analyses,
            analysis,
            mamfiles,
            speller,
            edit_sites,
            plan: &mut plan,
            added: HashMap::new(),
            lack_counts: HashMap::new(),
        }
        .plan_fixes(&needs);
    }
    plan
}

impl PatchPlanner<'_> {
    /// Plans the fixes for one run of `mamake`. It first adds the missing prerequisites. Then it fixes
    /// the races in which one rule only has to wait for another, without depending on its mtime.
    fn plan_fixes(&mut self, needs: &[(NeedId, &Need)]) {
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
        // Handle the missing libraries first. Then handle the other missing prerequisites, starting
        // with the one that comes last in the Mamfile. This order saves lines: a `bind` of a library
        // also adds the library's headers, and adding a later rule also adds the earlier rules that it
        // depends on.
        let mut lacks: Vec<(Lack, Lacking)> = lacks.into_iter().collect();
        let order = |lack: &Lack| Some(self.analysis.run.block(lack.needed?)?.order);
        lacks.sort_by_cached_key(|(lack, _)| {
            Reverse((self.name_for_bind(lack).is_some(), order(lack)))
        });
        for (lack, lacking) in lacks {
            self.supply(lack, lacking);
        }

        let mut waits: Vec<&(NeedId, &Need)> =
            needs.iter().filter(|(_, need)| need.defect.only_waits).collect();
        waits.sort_by_key(|(_, need)| self.deadline(need.defect));
        for (id, need) in waits {
            self.wait(*id, need);
        }
    }

    /// Makes every rule in `lacking` depend on `lack.file`, with as few new lines as it can.
    fn supply(&mut self, lack: Lack, mut lacking: Lacking) {
        let speller = self.speller;
        let spelled = match lack.needed {
            Some(rule) => speller
                .rule(self.analysis, rule, !lack.is_cautious)
                .map(|name| (Prerequisite::Rule(rule), name)),
            None => speller.source(self.analysis, lack.file, lack.is_cautious).map(|name| {
                (Prerequisite::NewSource { is_optional: self.is_optional(lack.file) }, name)
            }),
        };
        self.skip_already_supplied(lack, &mut lacking);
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
        // Add a line to each remaining rule that reads the file, in the order of the Mamfile. If one
        // such rule depends on another, the file's mtime reaches it through that other rule. It then
        // needs no line of its own.
        let mut readers: Vec<RuleId> = lacking.keys().copied().collect();
        readers.sort_by_key(|&reader| self.analysis.run.block(reader).map(|block| block.order));
        for reader in readers {
            let Some(mut needs) = lacking.remove(&reader) else { continue };
            if !lack.is_cautious
                && !lacking.is_empty()
                && !self.analysis.run.rules[reader].is_ignored
            {
                let served = take_among(&mut lacking, &self.edit_sites.above([reader]));
                needs.extend(served.into_values().flatten());
            }
            self.add(reader, prerequisite, &name, lack, needs);
        }
    }

    /// A prerequisite that is already in the plan may make some rules depend on `lack.file` indirectly.
    /// Removes those rules from `lacking`, and lists their defects as fixed by that planned
    /// prerequisite.
    fn skip_already_supplied(&mut self, lack: Lack, lacking: &mut Lacking) {
        if lack.is_cautious {
            return;
        }
        let Some(needed) = lack.needed else { return };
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

    /// Returns NAME if `lack.file` is an archive `libNAME.a` that `bind -lNAME` would find. Returns
    /// `None` for `EditStyle::Cautious`, which never uses `bind`.
    fn name_for_bind(&self, lack: &Lack) -> Option<String> {
        let Analysis { build_log, run, .. } = self.analysis;
        let file = &build_log.files[lack.file];
        let name = file.file_name()?.to_str()?.strip_prefix("lib")?.strip_suffix(".a")?;
        let installed = run.roots.iter().filter(|(variable, _)| *variable == "INSTALLROOT");
        let mut folders = installed.map(|(_, root)| root.join("lib")).chain([run.homes[0].clone()]);
        let is_found = folders.any(|folder| Some(&*folder) == file.parent());
        if !is_found || lack.is_cautious {
            return None;
        }
        spellable_name(name.as_bytes()).ok()
    }

    /// Adds a `bind` of `library` to each rule in `lacking` whose block allows it, and removes that
    /// rule from `lacking`.
    fn bind(&mut self, lack: Lack, library: &str, lacking: &mut Lacking) {
        let run = self.analysis.run;
        let headers = run.rule_id(format!("_hdrdeps_lib{library}_").as_bytes());
        // A `bind` line cannot be conditional. So if a block is read several times, as in a loop, add
        // the `bind` only if the library is missing in every iteration.
        let all_rounds_lack = |reader: &RuleId| {
            let mut rounds =
                run.block(*reader).into_iter().flat_map(|block| self.mamfiles.rounds(block));
            rounds.all(|round| round.run == self.run && lacking.contains_key(&round.rule))
        };
        let binders: Vec<RuleId> = lacking.keys().copied().filter(all_rounds_lack).collect();
        for binder in binders {
            let needs = lacking.remove(&binder).unwrap_or_default();
            self.add(binder, Prerequisite::Library, library, lack, needs);
            if let Some(headers) = headers
                && run.precedes(headers, binder)
            {
                self.edit_sites.add(binder, headers);
            }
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
        let Some(block) =
            self.analysis.run.block(site).filter(|block| self.mamfiles.can_edit(block))
        else {
            return self.refuse(needs, NOT_EDITABLE);
        };
        if let Some(needed) = lack.needed {
            self.edit_sites.add(site, needed);
            self.record_awaited(needed, self.start_or_end(site).unwrap_or(block.ended));
        }
        self.plan.additions.push(Addition {
            run: self.run,
            site,
            before: None,
            prerequisite,
            name: name.to_owned(),
            is_cautious: lack.is_cautious,
            needs,
        });
    }

    /// Records that the prerequisite which is about to be added makes the build wait for the rule
    /// `needed` at the moment `when`. Only the earliest such moment is kept for each rule.
    fn record_awaited(&mut self, needed: RuleId, when: Moment) {
        let next = FirstWait { addition: self.plan.additions.len(), when };
        let first = self.added.entry(needed).or_insert(next);
        if next.when < first.when {
            *first = next;
        }
    }

    /// Returns when the action of `rule` started, or when its block ended if no action ran.
    fn start_or_end(&self, rule: RuleId) -> Option<Moment> {
        let started = self.analysis.run.rules[rule]
            .action
            .map(|action| self.analysis.build_log.actions[action].started);
        started.or(self.analysis.run.block(rule).map(|block| block.ended))
    }

    /// Returns the moment by which the rule `defect.needed` must have finished to avoid the race. That
    /// is when the action or the Mamfile line that needs the file is reached.
    fn deadline(&self, defect: &Defect) -> Moment {
        let run = self.analysis.run;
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

    /// Fixes a race by adding a line that waits for the rule `defect.needed`. No line is added if the
    /// plan already has one that waits for that rule early enough.
    fn wait(&mut self, id: NeedId, Need { defect, style, .. }: &Need) {
        let Some(needed) = defect.needed else { return };
        let deadline = self.deadline(defect);
        let is_cautious = *style == EditStyle::Cautious;
        if let Some(first) = self.added.get(&needed)
            && first.when <= deadline
            && !is_cautious
        {
            return self.plan.additions[first.addition].needs.push(id);
        }
        let can_edit = match &defect.line {
            Some(line) => !self.mamfiles.line(line).is_empty(),
            None => self
                .analysis
                .run
                .block(defect.lacking)
                .is_some_and(|block| self.mamfiles.can_edit(block)),
        };
        match self.speller.rule(self.analysis, needed, !is_cautious) {
            Ok(name) if can_edit => {
                self.record_awaited(needed, deadline);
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

    /// Whether a new rule for `file` needs the attribute `dontcare`, because the file may be missing in
    /// another build. A file that the build writes needs it unless some rule for the file lacks
    /// `dontcare`. A source file needs it if some rule for the file has `dontcare`.
    fn is_optional(&self, file: FileId) -> bool {
        let mut rules = self.analyses.iter().flat_map(|analysis| {
            analysis
                .rules_of
                .get(&file)
                .into_iter()
                .flatten()
                .map(|&rule| &analysis.run.rules[rule])
        });
        let is_output = self.analysis.build_log.writers.contains_key(&file);
        if is_output {
            rules.all(|rule| rule.is_optional)
        } else {
            rules.any(|rule| rule.is_optional)
        }
    }
}

/// Removes the entries for `rules` from `lacking`, and returns them.
fn take_among(lacking: &mut Lacking, rules: &HashSet<RuleId>) -> Lacking {
    rules.iter().filter_map(|rule| lacking.remove_entry(rule)).collect()
}
