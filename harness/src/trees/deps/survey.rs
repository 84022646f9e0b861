//! Finds what is wrong in one run: races, reads that no rule declares, and sources that nothing reads.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::account::{Account, FileId, RuleId, Run, RunId};
use super::hazard::{Hazard, Kind};
use super::paths::{self, real};
use super::races;

pub struct Survey<'a> {
    pub account: &'a Account,
    pub run: &'a Run,
    pub id: RunId,
    pub hazards: Vec<Hazard>,
    /// The rules that stand for each file.
    pub rules_of: HashMap<FileId, Vec<RuleId>>,
    /// By rule.
    pub always_due: Vec<bool>,
}

/// A file that an action has read.
struct Read {
    rule: RuleId,
    file: FileId,
    /// One of these must be a prerequisite: the file's own rules, and its maker.
    owners: Vec<RuleId>,
}

impl<'a> Survey<'a> {
    /// One for each run. The copy must be as the build has left it.
    pub fn of_all(account: &'a Account, wants_unused: bool) -> Vec<Survey<'a>> {
        (0..account.runs.len()).map(|run| Survey::of(account, run, wants_unused)).collect()
    }

    fn of(account: &'a Account, id: RunId, wants_unused: bool) -> Survey<'a> {
        let run = &account.runs[id];
        let mut rules_of: HashMap<FileId, Vec<RuleId>> = HashMap::new();
        for rule in (0..run.rules.len()).filter(|&rule| !run.rules[rule].is_virtual) {
            let paths = [Some(run.target(rule)), run.rules[rule].found_elsewhere.clone()];
            let files = paths.iter().flatten().flat_map(|path| paths::files_behind(account, path));
            files.for_each(|file| rules_of.entry(file).or_default().push(rule));
        }
        let (hazards, always_due) = (races::find(account, id), always_due(run));
        let mut survey = Survey { account, run, id, hazards, rules_of, always_due };
        survey.find_stale();
        if wants_unused {
            survey.find_unused();
        }
        survey
    }

    fn reads(&self) -> Vec<Read> {
        let (account, mut reads) = (self.account, Vec::new());
        for action in self.run.actions.iter().map(|&action| &account.actions[action]) {
            let touches = action.touches.iter().filter(|(_, touch)| touch.usage.only_reads());
            for (&file, touch) in touches.filter(|_| !self.always_due[action.rule]) {
                let maker = touch.earlier_writer.and_then(|writer| account.lifted(writer, self.id));
                let mut owners = self.rules_of.get(&file).cloned().unwrap_or_default();
                owners.extend(maker.map(|maker| account.actions[maker].rule));
                owners.dedup();
                reads.push(Read { rule: action.rule, file, owners });
            }
        }
        reads
    }

    fn find_stale(&mut self) {
        let mending = self.hazards.iter().filter(|race| !race.only_waits);
        let racing: HashSet<((RunId, RuleId), FileId)> =
            mending.map(|race| (race.culprit, race.file)).collect();
        let reads = self.reads();
        let pairs =
            reads.iter().flat_map(|read| read.owners.iter().map(|&owner| (read.rule, owner)));
        let reached = self.reached(pairs);
        for Read { rule, file, owners } in reads {
            let culprit = (self.id, rule);
            let is_declared = owners.iter().any(|&owner| reached.contains(&(rule, owner)));
            if !is_declared && !racing.contains(&(culprit, file)) {
                self.hazards.push(Hazard {
                    kind: Kind::Stale,
                    file,
                    culprit,
                    rival: None,
                    lacking: rule,
                    needed: owners.into_iter().find(|&owner| self.run.precedes(owner, rule)),
                    only_waits: false,
                    line: None,
                });
            }
        }
    }

    /// Those pairs whose second rule is the first, or its prerequisite at any depth. A path through
    /// `ignore` counts, since it is deliberate.
    ///
    /// Most are direct. For the others, bits are passed on as ages were, for 128 rules at a time.
    fn reached(&self, pairs: impl Iterator<Item = (RuleId, RuleId)>) -> HashSet<(RuleId, RuleId)> {
        let mut reached: HashSet<(RuleId, RuleId)> = self.run.edges.iter().copied().collect();
        let mut askers: BTreeMap<RuleId, Vec<RuleId>> = BTreeMap::new();
        for (rule, owner) in pairs.filter(|pair| !reached.contains(pair)) {
            askers.entry(owner).or_default().push(rule);
        }
        let askers: Vec<(RuleId, Vec<RuleId>)> = askers.into_iter().collect();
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
            let file =
                real(&self.run.file(source)).filter(|path| path.is_file() && !declared.is_virtual);
            if let Some(file) = file.and_then(|path| files.get_index_of(&path))
                && !(declared.is_generated
                    || ever_read.contains(&file)
                    || writers.contains_key(&file))
            {
                let (kind, culprit, needed) = (Kind::Unused, (self.id, rule), Some(source));
                self.hazards.push(Hazard {
                    kind,
                    file,
                    culprit,
                    rival: None,
                    lacking: rule,
                    needed,
                    only_waits: false,
                    line: None,
                });
            }
        }
    }
}

fn always_due(run: &Run) -> Vec<bool> {
    let lacks_file = |rule: RuleId| run.rules[rule].is_virtual || !run.target(rule).exists();
    let mut due: Vec<bool> = (0..run.rules.len())
        .map(|rule| run.rules[rule].action.is_some() && lacks_file(rule))
        .collect();
    for &(rule, prerequisite) in run.edges.iter().filter(|_| run.dates_actions) {
        due[rule] |= due[prerequisite];
    }
    due
}
