//! Decides which prerequisites to add to which rules, so that few lines mend many findings.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::hosts::Hosts;
use super::mamfiles::Mamfiles;
use super::spelling::{Obstacle, Speller, checked};
use crate::trees::deps::account::{FileId, Location, Moment, RuleId, RunId};
use crate::trees::deps::hazard::Hazard;
use crate::trees::deps::survey::Survey;

const NOT_EDITABLE: Obstacle = "its block is not in a Mamfile of the tree that can be edited";

/// An index of the list of needs.
pub type NeedId = usize;

/// A hazard that is to be mended.
pub struct Need<'a> {
    pub run: RunId,
    pub hazard: &'a Hazard,
    pub manner: Manner,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Manner {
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
    pub host: RuleId,
    /// If it is not for the block of `host`, but to precede this line.
    pub before: Option<Location>,
    pub prerequisite: Prerequisite,
    pub name: String,
    pub is_cautious: bool,
    pub needs: Vec<NeedId>,
}

#[derive(Default)]
pub struct Plan {
    /// A later one may rely on those before it.
    pub additions: Vec<Addition>,
    pub obstacles: BTreeMap<NeedId, Obstacle>,
}

/// What several rules lack.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Lack {
    file: FileId,
    needed: Option<RuleId>,
    is_cautious: bool,
}

type Lacking = BTreeMap<RuleId, Vec<NeedId>>;

struct Planner<'a> {
    run: RunId,
    surveys: &'a [Survey<'a>],
    survey: &'a Survey<'a>,
    mamfiles: &'a Mamfiles,
    speller: &'a Speller<'a>,
    hosts: Hosts<'a>,
    plan: &'a mut Plan,
    /// For each rule that has been added, the index of the first addition to await it, and when it does.
    added: HashMap<RuleId, (usize, Moment)>,
}

pub fn make(surveys: &[Survey], needs: &[Need], mamfiles: &Mamfiles, speller: &Speller) -> Plan {
    let mut plan = Plan::default();
    let mut by_run: BTreeMap<RunId, Vec<(NeedId, &Need)>> = BTreeMap::new();
    for (id, need) in
        needs.iter().enumerate().filter(|(_, need)| !matches!(need.manner, Manner::Never(_)))
    {
        by_run.entry(need.run).or_default().push((id, need));
    }
    for (run, needs) in by_run {
        let (survey, added) = (&surveys[run], HashMap::new());
        let hosts = Hosts::new(survey, mamfiles);
        Planner { run, surveys, survey, mamfiles, speller, hosts, plan: &mut plan, added }
            .mend(&needs);
    }
    plan
}

impl Planner<'_> {
    fn mend(&mut self, needs: &[(NeedId, &Need)]) {
        let mut lacks: BTreeMap<Lack, Lacking> = BTreeMap::new();
        for &(id, Need { hazard, manner, .. }) in
            needs.iter().filter(|(_, need)| !need.hazard.only_waits)
        {
            let lack = Lack {
                file: hazard.file,
                needed: hazard.needed,
                is_cautious: *manner == Manner::Cautious,
            };
            lacks.entry(lack).or_default().entry(hazard.lacking).or_default().push(id);
        }
        // A library brings its headers, and a later rule may bring an earlier one.
        let mut lacks: Vec<(Lack, Lacking)> = lacks.into_iter().collect();
        let order = |lack: &Lack| Some(self.survey.run.block(lack.needed?)?.order);
        lacks.sort_by_cached_key(|(lack, _)| {
            Reverse((self.name_for_bind(lack).is_some(), order(lack)))
        });
        lacks.into_iter().for_each(|(lack, lacking)| self.supply(lack, lacking));

        let mut waits: Vec<&(NeedId, &Need)> =
            needs.iter().filter(|(_, need)| need.hazard.only_waits).collect();
        waits.sort_by_key(|(_, need)| self.deadline(need.hazard));
        waits.into_iter().for_each(|(id, need)| self.wait(*id, need));
    }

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
        let readers: BTreeSet<RuleId> =
            lacking.keys().copied().filter(|_| !lack.is_cautious).collect();
        for (host, readers) in self.hosts.choose(lack.file, lack.needed, &readers) {
            let needs =
                readers.iter().filter_map(|reader| lacking.remove(reader)).flatten().collect();
            self.add(host, prerequisite, &name, lack, needs);
        }
        // A reader passes the file's age on to those that depend on it, which come later.
        let mut readers: Vec<RuleId> = lacking.keys().copied().collect();
        readers.sort_by_key(|&reader| self.survey.run.block(reader).map(|block| block.order));
        for reader in readers {
            let Some(mut needs) = lacking.remove(&reader) else { continue };
            if !lack.is_cautious && !lacking.is_empty() && !self.survey.run.rules[reader].is_ignored
            {
                let served = take_among(&mut lacking, &self.hosts.above([reader]));
                needs.extend(served.into_values().flatten());
            }
            self.add(reader, prerequisite, &name, lack, needs);
        }
    }

    /// Takes out those that an earlier addition has mended by the way.
    fn pass_over_supplied(&mut self, lack: Lack, lacking: &mut Lacking) {
        let Some(needed) = lack.needed.filter(|_| !lack.is_cautious) else { return };
        let above = self.hosts.above([needed]);
        let mut unexplained: Lacking = take_among(lacking, &above);
        for addition in
            self.plan.additions.iter_mut().rev().take_while(|addition| addition.run == self.run)
        {
            if unexplained.is_empty() {
                break;
            }
            let brings_it = match addition.prerequisite {
                Prerequisite::Rule(rule) => above.contains(&rule),
                other => other == Prerequisite::Library && above.contains(&addition.host),
            };
            if brings_it {
                let served = self.hosts.above([addition.host]);
                addition
                    .needs
                    .extend(take_among(&mut unexplained, &served).into_values().flatten());
            }
        }
        lacking.extend(unexplained);
    }

    /// The NAME of the archive `libNAME.a`, if it is one that `bind` would find.
    fn name_for_bind(&self, lack: &Lack) -> Option<String> {
        let Survey { account, run, .. } = self.survey;
        let file = &account.files[lack.file];
        let name = file.file_name()?.to_str()?.strip_prefix("lib")?.strip_suffix(".a")?;
        let installed = run.roots.iter().filter(|(variable, _)| *variable == "INSTALLROOT");
        let mut folders = installed.map(|(_, root)| root.join("lib")).chain([run.homes[0].clone()]);
        let is_found = folders.any(|folder| Some(&*folder) == file.parent());
        checked(name.as_bytes()).ok().filter(|_| is_found && !lack.is_cautious)
    }

    fn bind(&mut self, lack: Lack, library: &str, lacking: &mut Lacking) {
        let run = self.survey.run;
        let headers = run.rules.get_index_of(format!("_hdrdeps_lib{library}_").as_bytes());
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
                .for_each(|headers| self.hosts.add(binder, headers));
        }
    }

    fn add(
        &mut self,
        host: RuleId,
        prerequisite: Prerequisite,
        name: &str,
        lack: Lack,
        needs: Vec<NeedId>,
    ) {
        let Some(block) = self.survey.run.block(host).filter(|block| self.mamfiles.can_edit(block))
        else {
            return self.refuse(needs, NOT_EDITABLE);
        };
        if let Some(needed) = lack.needed {
            self.hosts.add(host, needed);
            self.note_awaited(needed, self.start_or_end(host).unwrap_or(block.ended));
        }
        let (run, name, is_cautious) = (self.run, name.to_owned(), lack.is_cautious);
        self.plan.additions.push(Addition {
            run,
            host,
            before: None,
            prerequisite,
            name,
            is_cautious,
            needs,
        });
    }

    fn note_awaited(&mut self, needed: RuleId, when: Moment) {
        let first = self.added.entry(needed).or_insert((self.plan.additions.len(), when));
        if when < first.1 {
            *first = (self.plan.additions.len(), when);
        }
    }

    fn start_or_end(&self, rule: RuleId) -> Option<Moment> {
        let started = self.survey.run.rules[rule]
            .action
            .map(|action| self.survey.account.actions[action].started);
        started.or(self.survey.run.block(rule).map(|block| block.ended))
    }

    /// When the wait must be over.
    fn deadline(&self, hazard: &Hazard) -> Moment {
        let mut reads = self.survey.run.own_reads.iter();
        let read = hazard
            .line
            .as_ref()
            .and_then(|line| reads.find(|read| read.at == *line && read.rule == hazard.lacking));
        read.map(|read| read.when).or(self.start_or_end(hazard.lacking)).unwrap_or_default()
    }

    /// One wait serves all that follows it.
    fn wait(&mut self, id: NeedId, Need { hazard, manner, .. }: &Need) {
        let Some(needed) = hazard.needed else { return };
        let (deadline, is_cautious) = (self.deadline(hazard), *manner == Manner::Cautious);
        if let Some(&(index, _)) =
            self.added.get(&needed).filter(|(_, when)| *when <= deadline && !is_cautious)
        {
            return self.plan.additions[index].needs.push(id);
        }
        let can_edit = match &hazard.line {
            Some(line) => !self.mamfiles.line(line).is_empty(),
            None => self
                .survey
                .run
                .block(hazard.lacking)
                .is_some_and(|block| self.mamfiles.can_edit(block)),
        };
        match self.speller.rule(self.survey, needed, !is_cautious) {
            Ok(name) if can_edit => {
                self.note_awaited(needed, deadline);
                self.plan.additions.push(Addition {
                    run: self.run,
                    host: hazard.lacking,
                    before: hazard.line.clone(),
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
        match self.survey.account.writers.contains_key(&file) {
            true => rules.all(|rule| rule.is_optional),
            false => rules.any(|rule| rule.is_optional),
        }
    }
}

fn take_among(lacking: &mut Lacking, rules: &HashSet<RuleId>) -> Lacking {
    rules.iter().filter_map(|rule| lacking.remove_entry(rule)).collect()
}
