//! A *survey* reads one Mamfile and returns its rules as data. It is a dry run in which every target
//! counts as out of date. For each rule it returns the file, the prerequisites, and the script that
//! the action would give to the shell.
//!
//! No action runs, and neither does the compiler probe. The script in a reference such as
//! `%{NAME@SCRIPT}` does run, as in any dry run.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::process::Command;

use bstr::ByteSlice;
use mamake_common::text;

use crate::diagnostic::{Location, Result};
use crate::extras::extra_options::ExtraOptions;
use crate::extras::journal::script_of;
use crate::language::build::Build;
use crate::language::hooks::{Event, Hooks, ReadyAction};
use crate::language::interpreter;
use crate::language::options::{Execution, NoBuild, Options};
use crate::language::rules::{RuleId, Rules};
use crate::system::console::Console;
use crate::system::jobs::Launch;

/// The rules and files of one Mamfile. Paths are relative to the working directory that the process
/// has after the call to `survey`.
#[derive(Default)]
pub struct Survey {
    /// The name of the Mamfile, as the command line gives it.
    pub mamfile: Vec<u8>,
    /// The path at which the Mamfile was found, followed by each file that a line such as `incl` has
    /// read.
    pub files_read: Vec<Vec<u8>>,
    /// The rules of the Mamfile. A prerequisite comes before the rules that need it. The exception is
    /// a rule with several `make` blocks, because a later block may add prerequisites.
    pub rules: Vec<Rule>,
    /// The error that has ended the survey before the end of the Mamfile, if there was one.
    pub error: Option<Vec<u8>>,
    pub install_root: Vec<u8>,
    pub jobs: usize,
    /// Whether `%{?}` also lists a prerequisite that an earlier run has made, if that prerequisite is
    /// newer than the target. This depends on the edition of the language.
    pub lists_newer_prerequisites: bool,
}

#[derive(Default)]
pub struct Rule {
    pub name: Vec<u8>,
    /// The path at which the rule's file was found, if that path differs from the rule's name.
    pub found_elsewhere: Option<Vec<u8>>,
    pub is_virtual: bool,
    /// Whether the rule has the attribute `ignore`, so that its mtime never makes a dependent out of
    /// date.
    pub is_ignored: bool,
    /// Whether the rule has the attribute `dontcare`, so that its file may be missing.
    pub is_optional: bool,
    pub has_action: bool,
    /// The indexes of its prerequisites in `Survey::rules`.
    pub prerequisites: Vec<usize>,
    /// The script of the rule's action. It is `None` if the rule has no action, or if the targets on
    /// the command line do not need the rule.
    pub script: Option<Vec<u8>>,
    /// Whether a line of its block refers to `%{?}`.
    pub uses_updated_list: bool,
}

/// Collects the rules that `mamake` would read if it were started with `arguments`. Returns `None` if
/// that `mamake` would carry out no action itself, as under `-r` or `-n`. Like `run`, this function
/// may change the working directory and takes control of signals and children.
pub fn survey(arguments: Vec<OsString>) -> Option<Survey> {
    let mut options = Options::new(b"mamake".to_vec());
    let parsed = ExtraOptions::parse(arguments.into_iter(), &mut options);
    let mut surveyor = Surveyor::default();
    surveyor.survey.mamfile = options.mamfile.clone();
    match parsed {
        Err(NoBuild::Print(_) | NoBuild::Decline) => return None,
        Err(NoBuild::Misuse(_)) => {
            surveyor.survey.error = Some(b"the reference refuses this command line".to_vec());
            return Some(surveyor.survey);
        }
        Ok(_) if options.leaf_pattern.is_some() => return None,
        Ok(_) if options.execution != Execution::Everything => return None,
        Ok(_) => {}
    }
    // Make every action due by setting the option directly. Adding `-F` to the arguments would change
    // `%{MAMAKEARGS}`, and the scripts would then differ from those of the real run.
    options.force = true;
    let console = Console::new(options.label(), 0, |_| String::new());
    // If the Mamfile has an error, the interpreter reports it. The rules before the faulty line are
    // kept.
    let was_ended = surveyor.read(&options, &console).or_else(|stop| console.report(stop)).is_err();
    if let Some(error) = console.first_error() {
        surveyor.survey.error = Some(error.to_vec());
    } else if was_ended || console.status() != 0 {
        surveyor.survey.error = Some(b"the dry run was ended".to_vec());
    }
    Some(surveyor.survey)
}

#[derive(Default)]
struct Surveyor {
    survey: Survey,
    indexes: HashMap<RuleId, usize>,
    /// For each `make` block that has not ended yet, its prerequisites so far, as indexes into
    /// `Survey::rules`.
    prerequisites: HashMap<RuleId, Vec<usize>>,
    /// Whether `%{?}` was used since the last action.
    has_seen_updated_list: bool,
    files_read: HashSet<Vec<u8>>,
}

impl Surveyor {
    fn read(&mut self, options: &Options, console: &Console) -> Result<()> {
        let mut build = Build::new(options, console)?;
        let found = build.viewpath.find(&options.mamfile).and_then(|found| found.elsewhere);
        let mamfile = found.map_or_else(|| options.mamfile.clone(), Vec::from);
        if !text::path(&mamfile).is_file() || mamfile.starts_with(b"/dev/stdin") {
            let cause = b": not a file that can be read twice";
            self.survey.error = Some([&mamfile[..], cause].concat());
            return Ok(());
        }
        self.survey.files_read.push(mamfile);
        self.survey.jobs = build.slots;
        self.survey.install_root = build.variables.non_empty("INSTALLROOT").unwrap_or(b"").to_vec();
        self.survey.lists_newer_prerequisites = build.dialect.lists_newer_prerequisites();
        interpreter::interpret(&mut build, self).map(drop)
    }

    /// Returns the index of the rule `id` in `Survey::rules`, and adds the rule if it is new. Also
    /// copies the rule's current attributes into that entry.
    fn index_of(&mut self, rules: &Rules, id: RuleId) -> usize {
        let index = *self.indexes.entry(id).or_insert_with(|| {
            self.survey.rules.push(Rule { name: rules.name(id).to_vec(), ..Rule::default() });
            self.survey.rules.len() - 1
        });
        let (rule, attributes) = (&mut self.survey.rules[index], rules[id].attributes);
        rule.found_elsewhere = rules[id].found_elsewhere.as_deref().map(<[u8]>::to_vec);
        rule.is_virtual = attributes.is_virtual;
        rule.is_ignored = attributes.ignore;
        rule.is_optional = attributes.dontcare;
        rule.has_action = attributes.generated;
        index
    }
}

impl Hooks for Surveyor {
    fn notify(&mut self, rules: &Rules, event: Event) -> Result<()> {
        match event {
            Event::Dependency { rule, prerequisite } => {
                let prerequisite = self.index_of(rules, prerequisite);
                self.prerequisites.entry(rule).or_default().push(prerequisite);
            }
            Event::RuleMade { rule, .. } => {
                let index = self.index_of(rules, rule);
                let prerequisites = self.prerequisites.remove(&rule).unwrap_or_default();
                self.survey.rules[index].prerequisites.extend(prerequisites);
            }
            Event::FileRead { file, .. } if !self.files_read.contains(file) => {
                self.files_read.insert(file.to_vec());
                self.survey.files_read.push(file.to_vec());
            }
            Event::Expanding { text } => self.has_seen_updated_list |= text.contains_str("{?"),
            _ => {}
        }
        Ok(())
    }

    /// Skips the compiler probe. The interpreter then includes the existing probe results, even if
    /// they are out of date. If there are no results, reading the Mamfile ends with an error.
    fn probe_due(&mut self, _: &Location, launch: &mut Launch) {
        *launch = Launch::new(Command::new("/bin/sh"));
        launch.command.args(["-c", ":"]);
    }

    /// Records the script, and never starts the action.
    fn action_due(&mut self, rules: &Rules, action: ReadyAction) -> Vec<ReadyAction> {
        let index = self.index_of(rules, action.due.rule);
        let rule = &mut self.survey.rules[index];
        rule.script = Some(script_of(&action.launch));
        rule.uses_updated_list = std::mem::take(&mut self.has_seen_updated_list);
        Vec::new()
    }

    /// A missing source file is not an error here. In a real build an earlier action might write the
    /// file, but a survey runs no actions.
    fn requires_sources(&self) -> bool {
        false
    }
}
