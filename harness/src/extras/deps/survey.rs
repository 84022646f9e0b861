//! Finds what is wrong in one run: races, reads that no rule declares, and sources that nothing reads.

use std::collections::{BTreeMap, HashMap, HashSet};

use index_vec::IndexVec;

use super::build_log::{BuildLog, FileId, LoggedRun, PerRule, RuleId, RunId};
use super::defect::{Defect, DefectKind};
use super::paths::{self, real};
use super::races::{self, Doubt};

pub struct Survey<'a> {
    pub build_log: &'a BuildLog,
    pub run: &'a LoggedRun,
    pub id: RunId,
    pub defects: Vec<Defect>,
    pub doubts: Vec<Doubt>,
    /// The rules that stand for each file.
    pub rules_of: HashMap<FileId, Vec<RuleId>>,
    pub always_due: PerRule<bool>,
}

pub type Surveys<'a> = IndexVec<RunId, Survey<'a>>;

/// A file that an action has read.
struct Read {
    rule: RuleId,
    file: FileId,
    /// One of these must be a prerequisite: the file's own rules, and its maker.
    owners: Vec<RuleId>,
}

impl<'a> Survey<'a> {
    /// One for each run. The copy must be as the build has left it.
    pub fn of_all(build_log: &'a BuildLog, wants_unused: bool) -> Surveys<'a> {
        build_log.runs.indices().map(|run| Survey::of(build_log, run, wants_unused)).collect()
    }

    fn of(build_log: &'a BuildLog, id: RunId, wants_unused: bool) -> Survey<'a> {
        let run = &build_log.runs[id];
        let mut rules_of: HashMap<FileId, Vec<RuleId>> = HashMap::new();
        for rule in run.rule_ids().filter(|&rule| !run.rules[rule].is_virtual) {
            let paths = [Some(run.target(rule)), run.rules[rule].found_elsewhere.clone()];
            let files =
                paths.iter().flatten().flat_map(|path| paths::files_behind(build_log, path));
            files.for_each(|file| rules_of.entry(file).or_default().push(rule));
        }
        let (defects, doubts) = races::find(build_log, id);
        let always_due = always_due(run);
        let mut survey = Survey { build_log, run, id, defects, doubts, rules_of, always_due };
        survey.find_stale();
        if wants_unused {
            survey.find_unused();
        }
        survey
    }

    fn reads(&self) -> Vec<Read> {
        let (build_log, mut reads) = (self.build_log, Vec::new());
        for action in self.run.actions.iter().map(|&action| &build_log.actions[action]) {
            let touches = action.touches.iter().filter(|(_, touch)| touch.usage.only_reads());
            for (&file, touch) in touches.filter(|_| !self.always_due[action.rule]) {
                let maker =
                    touch.earlier_writer.and_then(|writer| build_log.lifted(writer, self.id));
                let mut owners = self.rules_of.get(&file).cloned().unwrap_or_default();
                owners.extend(maker.map(|maker| build_log.actions[maker].rule));
                owners.dedup();
                reads.push(Read { rule: action.rule, file, owners });
            }
        }
        reads
    }

    /// Such a rule is due in every build, so no read of it counts as undeclared.
    pub fn lacks_a_target(&self) -> bool {
        let made = self.run.rule_ids().filter(|&rule| self.run.rules[rule].action.is_some());
        let mut files = made.filter(|&rule| !self.run.rules[rule].is_virtual);
        files.any(|rule| !self.run.target(rule).exists())
    }

    fn find_stale(&mut self) {
        let mending = self.defects.iter().filter(|race| !race.only_waits);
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
                self.defects.push(Defect {
                    kind: DefectKind::Stale,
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
            let mut bits = self.run.per_rule(|_| 0_u128);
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
        let BuildLog { ever_read, writers, .. } = self.build_log;
        // The sources of a rule that has not run, such as a test's, had no chance to be read.
        let mut has_run = self.run.per_rule(|rule| self.run.rules[rule].action.is_some());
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
            if let Some(file) = file.and_then(|path| self.build_log.file_id(&path))
                && !(declared.is_generated
                    || ever_read.contains(&file)
                    || writers.contains_key(&file))
            {
                let (kind, culprit, needed) = (DefectKind::Unused, (self.id, rule), Some(source));
                self.defects.push(Defect {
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

fn always_due(run: &LoggedRun) -> PerRule<bool> {
    let lacks_file = |rule: RuleId| run.rules[rule].is_virtual || !run.target(rule).exists();
    let mut due = run.per_rule(|rule| run.rules[rule].action.is_some() && lacks_file(rule));
    for &(rule, prerequisite) in run.edges.iter().filter(|_| run.dates_actions) {
        due[rule] |= due[prerequisite];
    }
    due
}
