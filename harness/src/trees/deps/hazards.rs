//! Finds what is wrong in one run: races, reads that no rule declares, and sources that nothing reads.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::account::{Access, Account, Run};
use super::folders::FolderMakers;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Race,
    Stale,
    Unused,
}

pub struct Hazard {
    pub kind: Kind,
    pub file: usize,
    /// The run and the rule that read the file, write it later, or declare it in vain.
    pub culprit: (usize, usize),
    /// In a race, the other action.
    pub rival: Option<usize>,
    /// The rule of this run that lacks a prerequisite, and that one, if it is a rule already.
    pub lacking: usize,
    pub needed: Option<usize>,
}

pub struct Survey<'a> {
    pub account: &'a Account,
    pub run: &'a Run,
    place: usize,
    pub hazards: Vec<Hazard>,
    /// For each rule, its prerequisites at any depth whose files its action has read.
    pub declared_reads: HashMap<usize, Vec<usize>>,
    /// The rules that stand for each file.
    rules_of: HashMap<usize, Vec<usize>>,
}

impl<'a> Survey<'a> {
    pub fn of(account: &'a Account, place: usize, wants_unused: bool) -> Survey<'a> {
        let run = &account.runs[place];
        let (hazards, declared_reads, rules_of) = Default::default();
        let mut survey = Survey { account, run, place, hazards, declared_reads, rules_of };
        for rule in (0..run.rules.len()).filter(|&rule| !run.rules[rule].is_virtual) {
            let paths = [Some(run.target(rule)), run.rules[rule].found_elsewhere.clone()];
            let files =
                paths.iter().flatten().filter_map(|path| account.files.get_index_of(&real(path)?));
            files.for_each(|file| survey.rules_of.entry(file).or_default().push(rule));
        }
        survey.find_races();
        survey.find_stale();
        if wants_unused {
            survey.find_unused();
        }
        survey
    }

    fn find_races(&mut self) {
        let actions = &self.account.actions;
        // For each file, the actions that have read it and that have written it, with their actors.
        let mut earlier: HashMap<usize, [Vec<(usize, usize)>; 2]> = HashMap::new();
        // For each folder, the first action that is sure to find it, since a user of it has been awaited.
        let (mut secured, mut makers) = (HashMap::new(), FolderMakers::default());
        for &later in &self.run.actions {
            for (&file, touch) in &actions[later].touches {
                let [readers, writers] = earlier.entry(file).or_default();
                let overlaps =
                    |&(action, _): &(usize, usize)| later < actions[action].overlaps_until;
                while writers.pop_if(|writer| !overlaps(writer)).is_some() {}
                let mut races = Vec::new();
                let mut is_safe = false;
                if touch.access == Access::UseFolder
                    && let Some(&(_, maker)) = writers.last()
                {
                    let from = secured.entry(file).or_insert(usize::MAX);
                    is_safe =
                        *from <= later || makers.include(self.account, touch.actor, maker, file);
                    *from = actions[later].overlaps_until.min(*from);
                }
                if let Some(&(writer, actor)) = writers.last().filter(|_| !is_safe) {
                    races.push((writer, touch.actor, actor));
                }
                if touch.access.changes() {
                    let overlapping = readers.drain(..).filter(overlaps);
                    races.extend(overlapping.map(|(reader, actor)| (reader, actor, touch.actor)));
                    writers.push((later, touch.actor));
                } else if touch.access == Access::Read {
                    readers.push((later, touch.actor));
                }
                self.hazards.extend(races.into_iter().map(|(needed, culprit, rival)| Hazard {
                    kind: Kind::Race,
                    file,
                    culprit: (actions[culprit].run, actions[culprit].rule),
                    rival: Some(rival),
                    lacking: actions[later].rule,
                    needed: Some(actions[needed].rule),
                }));
            }
        }
    }

    fn find_stale(&mut self) {
        let (account, run) = (self.account, self.run);
        let always_due = self.always_due();
        let racing: HashSet<((usize, usize), usize)> =
            self.hazards.iter().map(|race| (race.culprit, race.file)).collect();
        // Each read, and the rules of which one must be a prerequisite: the file's own, and its maker.
        let mut reads: Vec<(usize, usize, Vec<usize>)> = Vec::new();
        for action in run.actions.iter().map(|&action| &account.actions[action]) {
            let touches = action.touches.iter().filter(|(_, touch)| touch.access == Access::Read);
            for (&file, touch) in touches.filter(|_| !always_due[action.rule]) {
                let maker =
                    touch.earlier_writer.and_then(|writer| account.lifted(writer, self.place));
                let mut owners = self.rules_of.get(&file).cloned().unwrap_or_default();
                owners.extend(maker.map(|maker| account.actions[maker].rule));
                owners.dedup();
                reads.push((action.rule, file, owners));
            }
        }
        let pairs =
            reads.iter().flat_map(|(rule, _, owners)| owners.iter().map(|&owner| (*rule, owner)));
        let reached = self.reached(pairs);
        let order = |rule: usize| run.rules[rule].block.as_ref().map(|block| block.order);
        for (rule, file, owners) in reads {
            let culprit = (self.place, rule);
            if let Some(&owner) = owners.iter().find(|&&owner| reached.contains(&(rule, owner))) {
                self.declared_reads.entry(rule).or_default().push(owner);
            } else if !racing.contains(&(culprit, file)) {
                let is_earlier =
                    |&owner: &usize| order(owner).is_some() && order(owner) < order(rule);
                let needed = owners.into_iter().find(is_earlier);
                let (kind, rival, lacking) = (Kind::Stale, None, rule);
                self.hazards.push(Hazard { kind, file, culprit, rival, lacking, needed });
            }
        }
    }

    fn always_due(&self) -> Vec<bool> {
        let run = self.run;
        let lacks_file = |rule: usize| run.rules[rule].is_virtual || !run.target(rule).exists();
        let mut due: Vec<bool> = (0..run.rules.len())
            .map(|rule| run.rules[rule].action.is_some() && lacks_file(rule))
            .collect();
        for &(rule, prerequisite) in run.edges.iter().filter(|_| run.dates_actions) {
            due[rule] |= due[prerequisite];
        }
        due
    }

    /// Those pairs whose second rule is the first, or its prerequisite at any depth. A path through
    /// `ignore` counts, since it is deliberate.
    ///
    /// Most are direct. For the others, bits are passed on as ages were, for 128 rules at a time.
    fn reached(&self, pairs: impl Iterator<Item = (usize, usize)>) -> HashSet<(usize, usize)> {
        let mut reached: HashSet<(usize, usize)> = self.run.edges.iter().copied().collect();
        let mut askers: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (rule, owner) in pairs.filter(|pair| !reached.contains(pair)) {
            askers.entry(owner).or_default().push(rule);
        }
        let askers: Vec<(usize, Vec<usize>)> = askers.into_iter().collect();
        for batch in askers.chunks(128) {
            let mut bits = vec![0_u128; self.run.rules.len()];
            batch.iter().zip(0..).for_each(|((owner, _), bit)| bits[*owner] = 1 << bit);
            for &(rule, prerequisite) in &self.run.edges {
                bits[rule] |= bits[prerequisite];
            }
            for ((owner, rules), bit) in batch.iter().zip(0..) {
                let reaching = rules.iter().filter(|&&rule| bits[rule] >> bit & 1 == 1);
                reached.extend(reaching.map(|&rule| (rule, *owner)));
            }
        }
        reached
    }

    fn find_unused(&mut self) {
        let Account { ever_read, writers, files, .. } = self.account;
        // The sources of a rule that has not run, such as a test's, had no chance to be read.
        let mut has_run: Vec<bool> =
            self.run.rules.values().map(|rule| rule.action.is_some()).collect();
        for &(rule, prerequisite) in self.run.edges.iter().rev() {
            has_run[prerequisite] |= has_run[rule] && !self.run.rules[prerequisite].is_generated;
        }
        let mut seen = HashSet::new();
        let edges =
            self.run.edges.iter().filter(|(rule, source)| has_run[*rule] && seen.insert(*source));
        for &(rule, source) in edges {
            let declared = &self.run.rules[source];
            let path = declared.found_elsewhere.clone().unwrap_or_else(|| self.run.target(source));
            let file = real(&path).filter(|path| path.is_file() && !declared.is_virtual);
            if let Some(file) = file.and_then(|path| files.get_index_of(&path))
                && !(declared.is_generated
                    || ever_read.contains(&file)
                    || writers.contains_key(&file))
            {
                let (kind, culprit, needed) = (Kind::Unused, (self.place, rule), Some(source));
                self.hazards.push(Hazard {
                    kind,
                    file,
                    culprit,
                    rival: None,
                    lacking: rule,
                    needed,
                });
            }
        }
    }
}

/// Without links, even if the build has removed the file.
pub fn real(path: &Path) -> Option<PathBuf> {
    path.canonicalize()
        .ok()
        .or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
}
