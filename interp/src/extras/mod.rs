//! The reference's own options, such as `--why`, `--trace` and `--schedule`. None of them is part of
//! the language. The module `language` calls this code only through the trait [`Hooks`].

pub mod extra_options;
pub mod hints;
pub mod idle_log;
pub mod journal;
mod lost_done;
mod overview;
mod schedule;
mod touch;
mod trace;
mod why;

use std::cell::Cell;
use std::env;
use std::time::SystemTime;

use bstr::ByteSlice;
use extra_options::{ExtraOptions, Mode, SCHEDULE_VARIABLE};
use idle_log::IdleLog;
use journal::Journal;
use mamake_common::files::same_file;
use mamake_common::mtime::Mtime;
use mamake_common::text;
use overview::Prerequisites;
use schedule::Schedule;
use trace::Trace;
use why::Origins;

use crate::diagnostic::{Cause, Location, Result};
use crate::language::build::Build;
use crate::language::hooks::{DryRunOutput, Event, Hooks, ReadyAction};
use crate::language::options::Options;
use crate::language::rules::{DueAction, RuleId, Rules};
use crate::system::console::Console;
use crate::system::jobs::Launch;

pub struct Extras<'a> {
    extra_options: &'a ExtraOptions,
    schedule: Schedule,
    trace: Option<Trace>,
    journal: Option<Journal>,
    idle_log: Option<IdleLog>,
    /// The files of `--what-if`, at the paths where the viewpath has found them.
    pretended_changes: Vec<Box<[u8]>>,
    prerequisites: Prerequisites,
    origins: Origins,
    /// Whether a dry run treats a virtual rule whose action is due as newly made, which makes its
    /// dependents out of date. This is true for a plain `-n`. Options such as `--why` must predict a
    /// real run, and a real run does so only in the oldest edition. For them it is true only in that
    /// edition.
    dry_run_updates_virtual_rules: bool,
    /// The number of warnings so far about constructs that the current strict level accepts but
    /// discourages. They are counted only if the user has set a limit on their number.
    warnings: Cell<usize>,
}

impl<'a> Extras<'a> {
    pub fn new(extra_options: &'a ExtraOptions, build: &Build) -> Result<Extras<'a>> {
        let folder = build.variables.get(b"PWD").unwrap_or_default();
        let trace_file = extra_options.trace.as_ref();
        let journal_folder = env::var_os(mamake_common::journal::VARIABLE);
        let predicts_real_run = extra_options.why || extra_options.implies_dry_run();
        Ok(Extras {
            extra_options,
            schedule: Schedule::parse(build.variables.non_empty(SCHEDULE_VARIABLE), folder)?,
            pretended_changes: find_what_if_files(extra_options, build)?,
            trace: trace_file.map(|file| Trace::open(file, folder)).transpose()?,
            journal: journal_folder.map(|path| Journal::open(path.as_ref(), build)).transpose()?,
            idle_log: IdleLog::from_environment(folder)?,
            prerequisites: Prerequisites::default(),
            origins: Origins::default(),
            warnings: Cell::new(0),
            dry_run_updates_virtual_rules: !predicts_real_run
                || build.dialect.allows_missing_targets(),
        })
    }

    /// Returns what `--list` or `--graph` prints when the Mamfile has been read.
    pub fn overview(&self, rules: &Rules, options: &Options) -> Vec<u8> {
        match self.extra_options.mode {
            Some(Mode::List) => self.prerequisites.list(rules),
            Some(Mode::Graph) => {
                let roots = self.graph_roots(rules, options);
                self.prerequisites.graph(rules, roots, options.directory.as_deref())
            }
            _ => Vec::new(),
        }
    }

    /// Returns the rules from which `--graph` starts, or `None` if it shows every rule.
    fn graph_roots(&self, rules: &Rules, options: &Options) -> Option<Vec<RuleId>> {
        if !self.extra_options.graph_of.is_empty() {
            return Some(rules.find(&self.extra_options.graph_of).into_iter().collect());
        }
        let named: Vec<RuleId> =
            options.targets.iter().filter_map(|name| rules.find(name)).collect();
        if named.is_empty() { None } else { Some(named) }
    }

    /// Closes the trace and the journal, the two logs of the run's events. Both are closed even if
    /// closing one of them fails.
    pub fn finish(self) -> Result<()> {
        let trace_result = self.trace.map_or(Ok(()), Trace::close);
        let journal_result = self.journal.map_or(Ok(()), Journal::close);
        trace_result.and(journal_result)
    }
}

fn find_what_if_files(extra_options: &ExtraOptions, build: &Build) -> Result<Vec<Box<[u8]>>> {
    let mut paths: Vec<Box<[u8]>> = Vec::new();
    // Under `-r`, this run only starts a new run in each subfolder that is to be built. Those runs look
    // for the `--what-if` files, so this one does not.
    if build.options.leaf_pattern.is_some() {
        return Ok(paths);
    }
    let viewpath = &build.viewpath;
    for file in extra_options.what_if.lines() {
        let found = viewpath.find(file).or_else(|| viewpath.find(&viewpath.respell(file)?));
        let found = found.ok_or_else(|| Cause::NotFound.about(file))?;
        paths.push(found.elsewhere.unwrap_or_else(|| file.into()));
    }
    Ok(paths)
}

impl Hooks for Extras<'_> {
    fn notify(&mut self, rules: &Rules, event: Event) -> Result<()> {
        if let Some(journal) = &mut self.journal {
            journal.note(rules, event);
        }
        if let Some(trace) = &mut self.trace {
            trace.note(rules, event)?;
        }
        if let Event::Dependency { rule, prerequisite } = event
            && (self.extra_options.why || self.extra_options.is_overview())
        {
            self.prerequisites.add(rule, prerequisite);
            self.origins.note(rules, rule, prerequisite);
        }
        if let Event::UpToDate { rule } = event
            && let Some(idle_log) = &mut self.idle_log
        {
            idle_log.add(rules.name(rule))?;
        }
        Ok(())
    }

    fn allows_overlap(&self) -> bool {
        !self.schedule.is_exact() && self.journal.is_none()
    }

    fn probe_due(&mut self, at: &Location, launch: &mut Launch) {
        if let Some(journal) = &mut self.journal {
            journal.start_probe(at, launch);
        }
    }

    fn action_due(&mut self, rules: &Rules, mut action: ReadyAction) -> Vec<ReadyAction> {
        if let Some(journal) = &mut self.journal {
            journal.start_action(rules, &mut action);
        }
        self.schedule.admit(rules.name(action.due.rule), action)
    }

    fn actions_needed(&mut self, is_needed: &dyn Fn(RuleId) -> bool) -> Vec<ReadyAction> {
        self.schedule.release(|_, due| is_needed(due.rule))
    }

    fn pretended_mtime(&self, file: &[u8]) -> Mtime {
        let is_same = |changed: &[u8]| same_file(text::path(changed), text::path(file));
        if self.pretended_changes.iter().any(|changed| is_same(changed)) {
            Some(SystemTime::now())
        } else {
            None
        }
    }

    fn lines_after_header(&self, rules: &Rules, due: &DueAction) -> Vec<u8> {
        if !self.extra_options.why {
            return Vec::new();
        }
        self.origins.line(rules, due, self.prerequisites.of(due.rule))
    }

    fn dry_run_output(&self, rules: &Rules, rule: RuleId, code: &[u8]) -> Option<DryRunOutput> {
        Some(match self.extra_options.mode? {
            Mode::List | Mode::Graph => Ok(Vec::new()),
            Mode::Touch => touch::touch_target(rules.name(rule), &rules[rule], code)
                .map_err(|error| Cause::System("cannot touch", error).about(rules.name(rule))),
        })
    }

    fn dry_run_updates_virtual_rules(&self) -> bool {
        self.dry_run_updates_virtual_rules
    }

    fn requires_targets(&self) -> bool {
        !self.extra_options.implies_dry_run()
    }

    fn allows_warning(&self, console: &Console) -> bool {
        let Some(max) = self.extra_options.max_warnings else { return true };
        let earlier_warnings = self.warnings.get();
        self.warnings.set(earlier_warnings + 1);
        if earlier_warnings == max && max > 0 {
            console.warning(&Cause::FurtherWarnings.alone());
        }
        earlier_warnings < max
    }
}
