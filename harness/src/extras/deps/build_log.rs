//! The build log holds what a build has declared and what it has really done. The rules and actions
//! come from the journal, which is the stream of records that the reference writes as it builds. The
//! file accesses come from watching the copy of the tree.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Index;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use index_vec::{IndexVec, define_index_type};
use indexmap::{IndexMap, IndexSet};
use mamake_common::journal::{Line, MadeRule, Record, RunStart};
use mamake_common::text::path;

use crate::trees::observe::usage::FileUsage;

define_index_type! { pub struct FileId = usize; }
define_index_type! { pub struct RunId = usize; }
define_index_type! { pub struct ActionId = usize; }
define_index_type! {
    /// The index of a rule among the rules of one run.
    pub struct RuleId = usize;
}

pub type PerRule<T> = IndexVec<RuleId, T>;

/// A point in time during the build, measured as the number of journal records up to then.
#[derive(Clone, Copy, Debug, Default, Hash, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(usize);

impl Moment {
    pub const NEVER: Moment = Moment(usize::MAX);
}

impl Index<FileId> for IndexSet<PathBuf> {
    type Output = PathBuf;

    fn index(&self, file: FileId) -> &PathBuf {
        &self[file.index()]
    }
}

impl Index<RuleId> for IndexMap<Vec<u8>, LoggedRule> {
    type Output = LoggedRule;

    fn index(&self, rule: RuleId) -> &LoggedRule {
        &self[rule.index()]
    }
}

#[derive(Default)]
pub struct BuildLog {
    /// The paths of all known files. Each path is absolute, and symbolic links in its folder part are
    /// resolved.
    pub files: IndexSet<PathBuf>,
    pub runs: IndexVec<RunId, LoggedRun>,
    /// The actions of all runs, in the order in which they started.
    pub actions: IndexVec<ActionId, LoggedAction>,
    /// The files that any process has read, including the reference itself.
    pub ever_read: HashSet<FileId>,
    /// For each file that the build has written, the last action to write it. The value is `None` if
    /// the last write happened outside any action.
    pub writers: HashMap<FileId, Option<ActionId>>,
    /// A cache of the canonical path of each Mamfile. Different leaves (subdirectories of a recursive
    /// build) may reach one Mamfile by different paths.
    mamfiles: HashMap<PathBuf, PathBuf>,
    /// The runs, actions and compiler probes that have started but not ended, outermost first.
    open: Vec<InProgress>,
    now: Moment,
}

#[derive(Clone, Copy)]
enum InProgress {
    Run(RunId),
    Action(ActionId),
    Probe,
}

/// One invocation of the reference.
#[derive(Default)]
pub struct LoggedRun {
    /// The run's working folder at index 0, followed by the source folders of its viewpath.
    pub homes: Vec<PathBuf>,
    pub mamfile: PathBuf,
    /// The names and canonical paths of `INSTALLROOT` and `PACKAGEROOT`, if they are set.
    pub roots: Vec<(&'static str, PathBuf)>,
    /// Whether a rule counts as newly made if its action creates no target file. The rule that depends
    /// on it must then be made again in every build.
    pub allows_missing_targets: bool,
    /// The action that started this run, if it is a recursive one.
    pub parent: Option<ActionId>,
    pub rules: IndexMap<Vec<u8>, LoggedRule>,
    /// The dependencies, as pairs of a rule and one of its prerequisites. They are in the order in
    /// which the reference processed them while it read the Mamfile.
    pub edges: Vec<(RuleId, RuleId)>,
    pub actions: Vec<ActionId>,
    pub own_reads: Vec<OwnRead>,
    /// The actions that nothing has waited for yet, and that could still be running under `-j`.
    unawaited: HashSet<ActionId>,
    blocks_read: usize,
}

#[derive(Default)]
pub struct LoggedRule {
    /// The `make` ... `done` block that defines the rule. A Mamfile may have several blocks for one
    /// rule. The block with the action is then stored. If none has an action, the first is stored.
    pub block: Option<LoggedBlock>,
    /// Whether the rule has more than one block.
    pub is_repeated: bool,
    pub found_elsewhere: Option<PathBuf>,
    pub is_virtual: bool,
    pub is_generated: bool,
    pub is_ignored: bool,
    pub is_optional: bool,
    pub action: Option<ActionId>,
    /// When the rule's latest block began.
    opened: Moment,
}

#[derive(Clone, Debug, Hash, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    pub mamfile: PathBuf,
    pub line: usize,
}

pub struct LoggedBlock {
    /// The line that opens the block. For a `makp`, `opened_at` and `done_at` are the same line.
    pub opened_at: Location,
    pub done_at: Location,
    /// How many blocks of the same run had ended before this one.
    pub order: usize,
    pub opened: Moment,
    pub ended: Moment,
}

/// A file that the interpreter itself reads for a line of the Mamfile, as it does for `incl`.
pub struct OwnRead {
    pub rule: RuleId,
    pub file: PathBuf,
    pub at: Location,
    pub when: Moment,
}

pub struct LoggedAction {
    pub run: RunId,
    pub rule: RuleId,
    pub started: Moment,
    /// When the run waited for this action. Even under `-j`, nothing that starts after this moment
    /// can overlap with the action.
    pub awaited: Moment,
    pub code: Vec<u8>,
    /// Whether the action's outputs were restored from an earlier build, so that the action did not
    /// run.
    pub is_reused: bool,
    /// The files that the action has used, including those used by actions in the runs that it
    /// started.
    pub touches: BTreeMap<FileId, Touch>,
}

/// How one action has used one file.
#[derive(Clone, Copy)]
pub struct Touch {
    pub usage: FileUsage,
    /// The action that really used the file. It is the action that owns this `Touch`, or an action in
    /// a recursive run below that one. If several used the file, a writer is preferred to a reader.
    pub actor: ActionId,
    /// The last action that wrote the file before the owner of this `Touch` first used it.
    pub earlier_writer: Option<ActionId>,
}

impl BuildLog {
    pub fn file_id(&self, path: &Path) -> Option<FileId> {
        self.files.get_index_of(path).map(FileId::new)
    }

    /// Adds one record of the reference's journal to the log.
    pub fn take(&mut self, record: &Record) -> Result<()> {
        self.now.0 += 1;
        match (record, self.open.last().copied()) {
            (Record::RunStarted(run), _) => self.start_run(run),
            (Record::RunEnded, Some(InProgress::Run(_))) => drop(self.open.pop()),
            (Record::ActionEnded { .. }, Some(InProgress::Action(_) | InProgress::Probe)) => {
                self.open.pop();
            }
            // When a compiler probe fails, the run ends, and the journal has no record of the probe's
            // end. So close both the probe and the run here.
            (Record::RunEnded, Some(InProgress::Probe)) => {
                self.open.truncate(self.open.len().saturating_sub(2))
            }
            (Record::ActionStarted(action), Some(InProgress::Run(run))) => {
                if action.target.is_empty() {
                    self.open.push(InProgress::Probe);
                } else {
                    self.start(run, action.target, action.may_overlap, action.script);
                }
            }
            (Record::Waited { target, .. }, Some(InProgress::Run(run))) => self.wait(run, target),
            (Record::Dependency { rule, prerequisite }, Some(InProgress::Run(run))) => {
                let run = &mut self.runs[run];
                let edge = (run.rule_named(rule), run.rule_named(prerequisite));
                run.edges.push(edge);
            }
            (Record::FileRead { rule, file, at }, Some(InProgress::Run(run))) => {
                let at = self.location(run, *at);
                let run = &mut self.runs[run];
                let rule = run.rule_named(rule);
                let file = run.homes[0].join(path(file));
                run.own_reads.push(OwnRead { rule, file, at, when: self.now });
            }
            (Record::RuleOpened { rule }, Some(InProgress::Run(run))) => {
                let rule = self.runs[run].rule_named(rule);
                self.runs[run].rules[rule.index()].opened = self.now;
            }
            (Record::Trimmed { .. }, _) => {}
            (Record::RuleMade(rule), Some(InProgress::Run(run))) => self.end_block(run, rule),
            _ => bail!(
                "runs of mamake have overlapped, or one was killed, so a file's user is not known"
            ),
        }
        Ok(())
    }

    fn start_run(&mut self, run: &RunStart) {
        let real = |name: &[u8]| path(run.folder).join(path(name)).canonicalize().ok();
        let roots = [("INSTALLROOT", run.install_root), ("PACKAGEROOT", run.package_root)];
        let roots = roots.into_iter().filter(|(_, root)| !root.is_empty());
        let mut homes = vec![real(b".").unwrap_or_else(|| path(run.folder).to_owned())];
        homes.extend(run.source_folders.iter().filter_map(|name| real(name)));
        self.runs.push(LoggedRun {
            mamfile: real(run.mamfile).unwrap_or_default(),
            homes,
            roots: roots.filter_map(|(name, root)| Some((name, real(root)?))).collect(),
            allows_missing_targets: run.allows_missing_targets,
            parent: self.open_actions().last().copied(),
            ..LoggedRun::default()
        });
        self.open.push(InProgress::Run(self.runs.last_idx()));
    }

    fn start(&mut self, run_id: RunId, name: &[u8], may_overlap: bool, code: &[u8]) {
        let run = &mut self.runs[run_id];
        let action = self.actions.next_idx();
        let rule = run.rule_named(name);
        let logged = &mut run.rules[rule.index()];
        logged.action = Some(action);
        logged.is_repeated |= logged.block.take().is_some();
        run.actions.push(action);
        if may_overlap {
            run.unawaited.insert(action);
        }
        self.actions.push(LoggedAction {
            run: run_id,
            rule,
            started: self.now,
            awaited: if may_overlap { Moment::NEVER } else { self.now },
            code: code.to_vec(),
            is_reused: false,
            touches: BTreeMap::new(),
        });
        self.open.push(InProgress::Action(action));
    }

    /// Records that `run` has waited for the action of the rule `name`, or for all of its actions if
    /// `name` is empty.
    fn wait(&mut self, run: RunId, name: &[u8]) {
        let run = &mut self.runs[run];
        if name.is_empty() {
            for action in run.unawaited.drain() {
                self.actions[action].awaited = self.now;
            }
        } else if let Some(action) = run.rules.get(name).and_then(|rule| rule.action)
            && run.unawaited.remove(&action)
        {
            self.actions[action].awaited = self.now;
        }
    }

    fn end_block(&mut self, run: RunId, made: &MadeRule) {
        let opened_at = self.location(run, made.opened_at);
        let done_at = self.location(run, made.done_at);
        let run = &mut self.runs[run];
        let id = run.rule_named(made.name);
        let rule = &mut run.rules[id.index()];
        rule.is_repeated |= rule.block.is_some();
        rule.block.get_or_insert(LoggedBlock {
            opened_at,
            done_at,
            order: run.blocks_read,
            opened: rule.opened,
            ended: self.now,
        });
        rule.found_elsewhere = made.found_elsewhere.map(|found| run.homes[0].join(path(found)));
        rule.is_virtual = made.is_virtual;
        rule.is_generated = made.is_generated;
        rule.is_ignored = made.is_ignored;
        rule.is_optional = made.is_optional;
        run.blocks_read += 1;
    }

    fn location(&mut self, run: RunId, line: Line) -> Location {
        let known = self.mamfiles.entry(self.runs[run].homes[0].join(path(line.file)));
        let real = |file: &PathBuf| file.canonicalize().unwrap_or_else(|_| file.clone());
        Location { mamfile: known.or_insert_with_key(real).clone(), line: line.number }
    }

    /// Returns the working folder of the innermost run that is in progress.
    pub fn working_directory(&self) -> Option<&Path> {
        self.open.iter().rev().find_map(|open| match open {
            InProgress::Run(run) => Some(self.runs[*run].homes[0].as_path()),
            _ => None,
        })
    }

    /// Records that the action which has just started will not really run, because its outputs were
    /// restored from an earlier build.
    pub fn record_reuse(&mut self) {
        if let Some(&InProgress::Action(action)) = self.open.last() {
            self.actions[action].is_reused = true;
        }
    }

    /// Records a use of `path`. If an action is running, the use is attributed to it. If that action
    /// is part of a recursive run, the use is also attributed to the action that started the run, and
    /// so on up to the outermost run.
    pub fn record_usage(&mut self, path: &Path, mut usage: FileUsage) {
        let file = self.file_id(path);
        let file = file.unwrap_or_else(|| self.files.insert_full(path.to_owned()).0.into());
        let actor = if let Some(&InProgress::Action(action)) = self.open.last() {
            Some(action)
        } else {
            None
        };
        let earlier_writer = self.writers.get(&file).copied().flatten();
        if usage.changes() {
            self.writers.insert(file, actor);
        }
        if usage.reads {
            self.ever_read.insert(file);
        }
        let Some(actor) = actor else { return };
        // Ignore an action's listing of its own working folder. Too many actions do that harmlessly,
        // for example to expand `rm -f x.*`.
        usage.lists &= self.working_directory() != Some(path);
        for action in self.open_actions() {
            let touch = Touch { usage, actor, earlier_writer };
            let known = self.actions[action].touches.entry(file).or_insert(touch);
            if usage.changes() && !known.usage.changes() {
                known.actor = actor;
            }
            known.usage.add(usage);
        }
    }

    fn open_actions(&self) -> Vec<ActionId> {
        let action = |open: &InProgress| {
            if let InProgress::Action(action) = open { Some(*action) } else { None }
        };
        self.open.iter().filter_map(action).collect()
    }

    /// Returns `action` if it belongs to `run`. If `action` belongs to a recursive run below `run`,
    /// returns the action of `run` that started the recursion. Otherwise returns `None`.
    pub fn enclosing_action(&self, action: ActionId, run: RunId) -> Option<ActionId> {
        let parent = |&action: &ActionId| self.runs[self.actions[action].run].parent;
        std::iter::successors(Some(action), parent).find(|&action| self.actions[action].run == run)
    }

    /// Returns the working folder and the rule name of `action`, which identify it across builds.
    pub fn identity(&self, action: &LoggedAction) -> (&Path, &[u8]) {
        let run = &self.runs[action.run];
        (&run.homes[0], run.name(action.rule))
    }
}

impl LoggedRun {
    pub fn rule_id(&self, name: &[u8]) -> Option<RuleId> {
        self.rules.get_index_of(name).map(RuleId::new)
    }

    pub fn rule_ids(&self) -> impl Iterator<Item = RuleId> + use<> {
        (0..self.rules.len()).map(RuleId::new)
    }

    /// Builds a table with one value for each rule.
    pub fn per_rule<T>(&self, value: impl FnMut(RuleId) -> T) -> PerRule<T> {
        self.rule_ids().map(value).collect()
    }

    /// Returns the id of the rule `name`, and adds the rule if it is new.
    fn rule_named(&mut self, name: &[u8]) -> RuleId {
        let known = self.rule_id(name);
        known.unwrap_or_else(|| {
            self.rules.insert_full(name.to_vec(), LoggedRule::default()).0.into()
        })
    }

    pub fn name(&self, rule: RuleId) -> &[u8] {
        self.rules.get_index(rule.index()).map_or(b"", |(name, _)| name)
    }

    pub fn target(&self, rule: RuleId) -> PathBuf {
        self.homes[0].join(path(self.name(rule)))
    }

    /// Returns the path of the rule's file, which may have been found through the viewpath.
    pub fn file(&self, rule: RuleId) -> PathBuf {
        self.rules[rule].found_elsewhere.clone().unwrap_or_else(|| self.target(rule))
    }

    pub fn block(&self, rule: RuleId) -> Option<&LoggedBlock> {
        self.rules[rule].block.as_ref()
    }

    /// Whether the block of `rule` ends before the block of `other` ends.
    pub fn precedes(&self, rule: RuleId, other: RuleId) -> bool {
        self.block(rule).zip(self.block(other)).is_some_and(|(one, other)| one.order < other.order)
    }
}
