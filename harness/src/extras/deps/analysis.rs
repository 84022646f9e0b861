//! Analyzes one run of `mamake` for defects: races, reads that no rule declares, and sources that
//! nothing reads.

use std::collections::{BTreeMap, HashMap, HashSet};

use index_vec::IndexVec;

use super::build_log::{BuildLog, FileId, LoggedRun, PerRule, RuleId, RunId};
use super::defect::{Defect, DefectKind};
use super::paths::{self, real};
use super::races::{self, Doubt};

/// The defects of one run, with the tables that were computed to find them.
pub struct Analysis<'a> {
    pub build_log: &'a BuildLog,
    pub run: &'a LoggedRun,
    pub id: RunId,
    pub defects: Vec<Defect>,
    pub doubts: Vec<Doubt>,
    /// For each file, the rules whose names resolve to that file. For a symbolic link, this includes
    /// the rules whose names are resolved through the link.
    pub rules_of: HashMap<FileId, Vec<RuleId>>,
    /// For each rule, whether it is due in every build.
    pub always_due: PerRule<bool>,
}

pub type Analyses<'a> = IndexVec<RunId, Analysis<'a>>;

/// A file that an action has read.
struct Read {
    rule: RuleId,
    file: FileId,
    /// The rules that name the file, and the rule whose action wrote it. The read is declared if one
    /// of them is a direct or indirect prerequisite of `rule`.
    owners: Vec<RuleId>,
}

impl<'a> Analysis<'a> {
    /// Analyzes every run of `mamake` in the build. The analysis looks at the files in the copy of
    /// the tree, so they must still be as the build has left them.
    pub fn of_all(build_log: &'a BuildLog, wants_unused: bool) -> Analyses<'a> {
        build_log.runs.indices().map(|run| Analysis::of(build_log, run, wants_unused)).collect()
    }

    fn of(build_log: &'a BuildLog, id: RunId, wants_unused: bool) -> Analysis<'a> {
        let run = &build_log.runs[id];
        let mut rules_of: HashMap<FileId, Vec<RuleId>> = HashMap::new();
        for rule in run.rule_ids().filter(|&rule| !run.rules[rule].is_virtual) {
            let paths = [Some(run.target(rule)), run.rules[rule].found_elsewhere.clone()];
            let files =
                paths.iter().flatten().flat_map(|path| paths::files_behind(build_log, path));
            for file in files {
                rules_of.entry(file).or_default().push(rule);
            }
        }
        let (defects, doubts) = races::find(build_log, id);
        let always_due = always_due(run);
        let mut analysis = Analysis { build_log, run, id, defects, doubts, rules_of, always_due };
        analysis.find_stale();
        if wants_unused {
            analysis.find_unused();
        }
        analysis
    }

    /// Lists the files that each action has read, and must therefore declare as prerequisites. An
    /// action that is due in every build is skipped, because it runs again whether or not its inputs
    /// are declared.
    fn reads(&self) -> Vec<Read> {
        let build_log = self.build_log;
        let mut reads = Vec::new();
        for action in self.run.actions.iter().map(|&action| &build_log.actions[action]) {
            if self.always_due[action.rule] {
                continue;
            }
            let touches = action.touches.iter().filter(|(_, touch)| touch.usage.only_reads());
            for (&file, touch) in touches {
                let maker = touch
                    .earlier_writer
                    .and_then(|writer| build_log.enclosing_action(writer, self.id));
                let mut owners = self.rules_of.get(&file).cloned().unwrap_or_default();
                if let Some(maker) = maker {
                    owners.push(build_log.actions[maker].rule);
                }
                owners.dedup();
                reads.push(Read { rule: action.rule, file, owners });
            }
        }
        reads
    }

    /// Whether some action has run, but its target is missing at the end of the build. Such an action
    /// is due in every build, so its undeclared reads are not reported.
    pub fn lacks_a_target(&self) -> bool {
        let made = self.run.rule_ids().filter(|&rule| self.run.rules[rule].action.is_some());
        let mut files = made.filter(|&rule| !self.run.rules[rule].is_virtual);
        files.any(|rule| !self.run.target(rule).exists())
    }

    /// Adds a defect for each file that an action reads without declaring it as a prerequisite. A
    /// read is skipped if it is already reported as a race whose fix would declare that prerequisite.
    fn find_stale(&mut self) {
        let adding_prerequisite = self.defects.iter().filter(|race| !race.only_waits);
        let racing: HashSet<((RunId, RuleId), FileId)> =
            adding_prerequisite.map(|race| (race.culprit, race.file)).collect();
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

    /// Returns a set that contains each `(rule, owner)` in `pairs` for which `rule` depends on
    /// `owner`. That holds if `owner` is `rule` itself, or is a direct or indirect prerequisite of
    /// `rule`. A dependency through a rule with the attribute `ignore` counts too, since it is
    /// deliberate.
    ///
    /// Most pairs are direct edges, so the set starts with all edges of the run. For the other pairs,
    /// each owner gets one bit of a `u128`. The bits are propagated from prerequisites to their
    /// dependents, in the same order as the build propagated mtimes. So one sweep over the edges
    /// handles 128 owners.
    fn reached(&self, pairs: impl Iterator<Item = (RuleId, RuleId)>) -> HashSet<(RuleId, RuleId)> {
        let mut reached: HashSet<(RuleId, RuleId)> = self.run.edges.iter().copied().collect();
        let mut askers: BTreeMap<RuleId, Vec<RuleId>> = BTreeMap::new();
        for (rule, owner) in pairs.filter(|pair| !reached.contains(pair)) {
            askers.entry(owner).or_default().push(rule);
        }
        let askers: Vec<(RuleId, Vec<RuleId>)> = askers.into_iter().collect();
        for batch in askers.chunks(128) {
            let mut bits = self.run.per_rule(|_| 0_u128);
            for ((owner, _), bit) in batch.iter().zip(0..) {
                bits[*owner] = 1 << bit;
            }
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

    /// Adds a defect for each declared source that nothing has read or written.
    fn find_unused(&mut self) {
        let BuildLog { ever_read, writers, .. } = self.build_log;
        // Consider only the sources of actions that have run. The sources of any other action, such
        // as a test, had no chance to be read.
        let mut has_run = self.run.per_rule(|rule| self.run.rules[rule].action.is_some());
        for &(rule, prerequisite) in self.run.edges.iter().rev() {
            has_run[prerequisite] |= has_run[rule] && !self.run.rules[prerequisite].is_generated;
        }
        let mut seen = HashSet::new();
        let edges =
            self.run.edges.iter().filter(|(rule, source)| has_run[*rule] && seen.insert(*source));
        for &(rule, source) in edges {
            let declared = &self.run.rules[source];
            if declared.is_virtual {
                continue;
            }
            let file = real(&self.run.file(source)).filter(|path| path.is_file());
            if let Some(file) = file.and_then(|path| self.build_log.file_id(&path))
                && !(declared.is_generated
                    || ever_read.contains(&file)
                    || writers.contains_key(&file))
            {
                self.defects.push(Defect {
                    kind: DefectKind::Unused,
                    file,
                    culprit: (self.id, rule),
                    rival: None,
                    lacking: rule,
                    needed: Some(source),
                    only_waits: false,
                    line: None,
                });
            }
        }
    }
}

/// Finds the rules that are due in every build, because their actions leave no file. At a strict
/// level that allows an action to leave its target missing, every rule that depends on such a rule is
/// always due too.
fn always_due(run: &LoggedRun) -> PerRule<bool> {
    let lacks_file = |rule: RuleId| run.rules[rule].is_virtual || !run.target(rule).exists();
    let mut due = run.per_rule(|rule| run.rules[rule].action.is_some() && lacks_file(rule));
    if run.allows_missing_targets {
        for &(rule, prerequisite) in &run.edges {
            due[rule] |= due[prerequisite];
        }
    }
    due
}
