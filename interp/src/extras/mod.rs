//! The reference's own options. None of this is part of the language, which sees only [`Hooks`].

pub mod extra_options;
pub mod hints;
pub mod idle_log;
pub mod journal;
mod lost_done;
mod overview;
mod schedule;
mod touch;
pub mod trace;
mod why;

use std::cell::Cell;
use std::env;
use std::time::SystemTime;

use bstr::ByteSlice;

use crate::diagnostic::{Cause, Location, Result};
use crate::language::build::Build;
use crate::language::hooks::{Hooks, Ready, Substitute};
use crate::language::options::Options;
use crate::language::rules::{Due, RuleId, Rules};
use crate::system::console::Console;
use crate::system::files::{Age, same_file};
use crate::system::jobs::{Ended, Launch};
use crate::text;
use extra_options::{ExtraOptions, Mode, SCHEDULE_VARIABLE};
use idle_log::IdleLog;
use journal::Journal;
use overview::Prerequisites;
use schedule::Schedule;
use trace::Trace;
use why::Origins;

pub struct Extras<'a> {
    extra_options: &'a ExtraOptions,
    schedule: Schedule,
    trace: Option<Trace>,
    journal: Option<Journal>,
    idle_log: Option<IdleLog>,
    /// The files of `--what-if`, where the viewpath has found them.
    changed: Vec<Box<[u8]>>,
    prerequisites: Prerequisites,
    origins: Origins,
    /// Advice must be true to a real run, in which a virtual rule's action may leave nothing new.
    dates_virtual_actions: bool,
    /// How many warnings about tolerated constructs have come up.
    warnings: Cell<usize>,
}

impl<'a> Extras<'a> {
    pub fn new(extra_options: &'a ExtraOptions, build: &Build) -> Result<Extras<'a>> {
        let (folder, viewpath) = (build.variables.get(b"PWD").unwrap_or_default(), &build.viewpath);
        let schedule = Schedule::parse(build.variables.non_empty(SCHEDULE_VARIABLE), folder)?;
        let journal = env::var_os(journal::VARIABLE);
        let open = |(file, begins): &(Vec<u8>, bool)| Trace::open(file, *begins, folder);
        // Under `-r` it is for each leaf to find them.
        let files = extra_options.what_if.lines().filter(|_| build.options.leaf_pattern.is_none());
        let changed = files.map(|file| {
            let found = viewpath.find(file).or_else(|| viewpath.find(&viewpath.respell(file)?));
            let found = found.ok_or_else(|| Cause::NotFound.about(file))?;
            Ok(found.elsewhere.unwrap_or_else(|| file.into()))
        });
        Ok(Extras {
            extra_options,
            schedule,
            changed: changed.collect::<Result<_>>()?,
            trace: extra_options.trace.as_ref().map(open).transpose()?,
            journal: journal.map(|folder| Journal::open(folder.as_ref(), build)).transpose()?,
            idle_log: IdleLog::from_environment(folder)?,
            prerequisites: Prerequisites::default(),
            origins: Origins::default(),
            warnings: Cell::new(0),
            dates_virtual_actions: !(extra_options.why || extra_options.is_advisory())
                || build.dialect.dates_actions_without_target(),
        })
    }

    /// `--list` and `--graph`: what to print when the Mamfile has been read.
    pub fn overview(&self, rules: &Rules, options: &Options) -> Vec<u8> {
        let tops: Option<Vec<RuleId>> = if self.extra_options.graph_of.is_empty() {
            let named: Vec<RuleId> =
                options.targets.iter().filter_map(|name| rules.find(name)).collect();
            Some(named).filter(|named| !named.is_empty())
        } else {
            Some(rules.find(&self.extra_options.graph_of).into_iter().collect())
        };
        match self.extra_options.mode {
            Some(Mode::List) => self.prerequisites.list(rules),
            Some(Mode::Graph) => {
                self.prerequisites.graph(rules, tops, options.directory.as_deref())
            }
            _ => Vec::new(),
        }
    }

    pub fn finish(self) -> Result<()> {
        self.trace.map_or(Ok(()), Trace::close).and(self.journal.map_or(Ok(()), Journal::close))
    }
}

impl Hooks for Extras<'_> {
    fn prerequisite_read(&mut self, rules: &Rules, rule: RuleId, prerequisite: RuleId) {
        if let Some(journal) = &mut self.journal {
            journal.note(&[b"needs", rules.name(rule), rules.name(prerequisite)]);
        }
        if self.extra_options.why || self.extra_options.is_overview() {
            self.prerequisites.add(rule, prerequisite);
            self.origins.note(rules, rule, prerequisite);
        }
    }

    fn rule_opened(&mut self, name: &[u8]) {
        if let Some(journal) = &mut self.journal {
            journal.note(&[b"open", name]);
        }
    }

    fn rule_made(&mut self, rules: &Rules, rule: RuleId, opened_at: &Location, done_at: &Location) {
        if let Some(journal) = &mut self.journal {
            journal.rule(rules, rule, opened_at, done_at);
        }
    }

    fn target_is_up_to_date(&mut self, name: &[u8]) -> Result<()> {
        self.idle_log.as_mut().map_or(Ok(()), |log| log.add(name))
    }

    fn file_read(&mut self, rule: &[u8], file: &[u8], at: &Location) {
        if let Some(journal) = &mut self.journal {
            journal.read(rule, file, at);
        }
    }

    fn trimming(&mut self, operand: &[u8]) {
        if let Some(journal) = &mut self.journal
            && text::trim(operand) != operand
        {
            journal.note(&[b"trimmed", operand]);
        }
    }

    fn allows_overlap(&self) -> bool {
        !self.schedule.is_exact() && self.journal.is_none()
    }

    fn probe_succeeded(&mut self, at: &Location, since: SystemTime) -> Result<()> {
        if let Some(journal) = &mut self.journal {
            journal.end(true);
        }
        self.trace.as_mut().map_or(Ok(()), |trace| trace.wait(trace::PROBE.as_bytes(), at, since))
    }

    fn probe_due(&mut self, at: &Location, launch: &mut Launch) {
        if let Some(journal) = &mut self.journal {
            journal.start_probe(at, launch);
        }
    }

    fn action_due(&mut self, rules: &Rules, mut action: Ready) -> Vec<Ready> {
        let target = rules.name(action.due.rule);
        if let Some(journal) = &mut self.journal {
            journal.start_action(rules, &mut action);
        }
        self.schedule.admit(target, action)
    }

    fn actions_needed(&mut self, is_needed: &dyn Fn(RuleId) -> bool) -> Vec<Ready> {
        self.schedule.release(|_, due| is_needed(due.rule))
    }

    fn action_ended(&mut self, rules: &Rules, due: &Due, ended: &Ended) -> Result<()> {
        if let Some(journal) = &mut self.journal {
            journal.end(ended.status == 0);
        }
        self.trace.as_mut().map_or(Ok(()), |trace| trace.action(rules.name(due.rule), due, ended))
    }

    fn waited(&mut self, target: &[u8], at: &Location, since: SystemTime) -> Result<()> {
        if let Some(journal) = &mut self.journal {
            journal.wait(target, at);
        }
        self.trace.as_mut().map_or(Ok(()), |trace| trace.wait(target, at, since))
    }

    fn imagined_age(&self, file: &[u8]) -> Age {
        let is_it = |changed: &[u8]| same_file(text::path(changed), text::path(file));
        self.changed.iter().any(|changed| is_it(changed)).then(SystemTime::now)
    }

    fn remark(&self, rules: &Rules, due: &Due) -> Vec<u8> {
        let prerequisites = self.prerequisites.of(due.rule);
        if self.extra_options.why {
            self.origins.line(rules, due, prerequisites)
        } else {
            Vec::new()
        }
    }

    fn substitute(&self, rules: &Rules, rule: RuleId, code: &[u8]) -> Option<Substitute> {
        Some(match self.extra_options.mode? {
            Mode::List | Mode::Graph => Ok(Vec::new()),
            Mode::Touch => touch::freshen(rules.name(rule), &rules[rule], code)
                .map_err(|error| Cause::System("cannot touch", error).about(rules.name(rule))),
        })
    }

    fn dates_virtual_actions(&self) -> bool {
        self.dates_virtual_actions
    }

    fn admits_warning(&self, console: &Console) -> bool {
        let Some(max) = self.extra_options.max_warnings else { return true };
        let earlier = self.warnings.replace(self.warnings.get() + 1);
        if earlier == max && max > 0 {
            console.warning(&Cause::FurtherWarnings.alone());
        }
        earlier < max
    }

    fn expects_targets(&self) -> bool {
        !self.extra_options.is_advisory()
    }
}
