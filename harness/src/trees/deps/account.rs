//! What a build has declared and what it has done, from the reference's journal and the watched files.
//!
//! Runs, actions, rules and files are known by their places in the lists here.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use bstr::ByteSlice;
use indexmap::{IndexMap, IndexSet};
use mamake::internals::text::path;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    UseFolder,
    MakeFolder,
}

#[derive(Default)]
pub struct Account {
    /// Absolute, and without links.
    pub files: IndexSet<PathBuf>,
    pub runs: Vec<Run>,
    /// In the order of their starts.
    pub actions: Vec<Action>,
    /// By anything, the reference included.
    pub ever_read: HashSet<usize>,
    /// For each file that the build has written, the last action to do so, if it was one.
    pub writers: HashMap<usize, Option<usize>>,
    /// The real path of each, since leaves may reach one by different ways.
    mamfiles: HashMap<PathBuf, PathBuf>,
    /// The runs and actions that have begun and not ended, outermost first.
    open: Vec<Open>,
}

#[derive(Clone, Copy)]
enum Open {
    Run(usize),
    Action(usize),
}

/// One invocation of the reference.
#[derive(Default)]
pub struct Run {
    /// Its working directory, and then its source folders.
    pub homes: Vec<PathBuf>,
    pub mamfile: PathBuf,
    pub roots: Vec<(&'static str, PathBuf)>,
    /// Whether an action that leaves no target makes its parent due.
    pub dates_actions: bool,
    /// The action that has started it.
    pub parent: Option<usize>,
    pub rules: IndexMap<Vec<u8>, Rule>,
    /// A rule and a prerequisite, in the order in which ages were passed on.
    pub edges: Vec<(usize, usize)>,
    pub actions: Vec<usize>,
    /// Those that `-j` could still be running.
    unawaited: HashSet<usize>,
    blocks_read: usize,
}

#[derive(Default)]
pub struct Rule {
    pub block: Option<Block>,
    pub found_elsewhere: Option<PathBuf>,
    pub is_virtual: bool,
    pub is_generated: bool,
    pub action: Option<usize>,
}

pub struct Block {
    pub mamfile: PathBuf,
    /// That of its `make` or `makp`.
    pub line: usize,
    /// How many blocks of the run had ended before it.
    pub order: usize,
}

pub struct Action {
    pub run: usize,
    pub rule: usize,
    /// The first later action that `-j` cannot overlap with it.
    pub overlaps_until: usize,
    pub code: Vec<u8>,
    /// With those of the runs that it has started.
    pub touches: BTreeMap<usize, Touch>,
}

#[derive(Clone, Copy)]
pub struct Touch {
    /// A writing counts for more than a reading.
    pub access: Access,
    /// This action, or one in a run that it has started.
    pub actor: usize,
    /// The action that had written the file last.
    pub earlier_writer: Option<usize>,
}

impl Access {
    pub fn changes(self) -> bool {
        matches!(self, Access::Write | Access::MakeFolder)
    }
}

impl Account {
    /// Takes one record of the journal.
    pub fn take(&mut self, fields: &[&[u8]]) -> Result<()> {
        match (fields, self.open.last().copied()) {
            ([b"run", folder, mamfile, install, package, dates, sources @ ..], _) => {
                let real = |name: &[u8]| path(folder).join(path(name)).canonicalize().ok();
                let roots = [("INSTALLROOT", install), ("PACKAGEROOT", package)].into_iter();
                let roots = roots.filter(|(_, root)| !root.is_empty());
                let home = real(b".").unwrap_or_else(|| path(folder).to_owned());
                self.runs.push(Run {
                    mamfile: real(mamfile).unwrap_or_default(),
                    homes: [home]
                        .into_iter()
                        .chain(sources.iter().filter_map(|name| real(name)))
                        .collect(),
                    roots: roots.filter_map(|(name, root)| Some((name, real(root)?))).collect(),
                    dates_actions: !dates.is_empty(),
                    parent: self.open_actions().last().copied(),
                    ..Run::default()
                });
                self.open.push(Open::Run(self.runs.len() - 1));
            }
            ([b"over"], Some(Open::Run(_))) => drop(self.open.pop()),
            ([b"end"], Some(Open::Action(_))) => drop(self.open.pop()),
            ([b"start", name, may_overlap, code], Some(Open::Run(place))) => {
                let (run, action) = (&mut self.runs[place], self.actions.len());
                let rule = run.rule_named(name);
                run.rules[rule].action = Some(action);
                run.actions.push(action);
                run.unawaited.extend((!may_overlap.is_empty()).then_some(action));
                let overlaps_until = if may_overlap.is_empty() { action } else { usize::MAX };
                let (code, touches) = (code.to_vec(), BTreeMap::new());
                self.actions.push(Action { run: place, rule, overlaps_until, code, touches });
                self.open.push(Open::Action(action));
            }
            ([b"wait", name], Some(Open::Run(place))) => {
                let (run, next) = (&mut self.runs[place], self.actions.len());
                let awaited: Vec<usize> = match run.rules.get(*name).and_then(|rule| rule.action) {
                    _ if name.is_empty() => {
                        std::mem::take(&mut run.unawaited).into_iter().collect()
                    }
                    action => {
                        action.into_iter().filter(|action| run.unawaited.remove(action)).collect()
                    }
                };
                awaited.into_iter().for_each(|action| self.actions[action].overlaps_until = next);
            }
            ([b"needs", name, prerequisite], Some(Open::Run(place))) => {
                let run = &mut self.runs[place];
                let edge = (run.rule_named(name), run.rule_named(prerequisite));
                run.edges.push(edge);
            }
            (
                [b"rule", name, found, mamfile, line, is_virtual, generated],
                Some(Open::Run(place)),
            ) => {
                let run = &mut self.runs[place];
                let (id, line) = (run.rule_named(name), line.to_str()?.parse()?);
                let (rule, home) = (&mut run.rules[id], &run.homes[0]);
                let mamfile = self.mamfiles.entry(home.join(path(mamfile)));
                let mamfile = mamfile
                    .or_insert_with_key(|file| file.canonicalize().unwrap_or_else(|_| file.clone()))
                    .clone();
                rule.block.get_or_insert(Block { mamfile, line, order: run.blocks_read });
                rule.found_elsewhere = (!found.is_empty()).then(|| home.join(path(found)));
                (rule.is_virtual, rule.is_generated) =
                    (!is_virtual.is_empty(), !generated.is_empty());
                run.blocks_read += 1;
            }
            _ => bail!(
                "runs of mamake have overlapped, or one was killed, so a file's user is not known"
            ),
        }
        Ok(())
    }

    /// Something has just touched `path`.
    pub fn note(&mut self, path: &Path, access: Access) {
        let file = self.files.get_index_of(path);
        let file = file.unwrap_or_else(|| self.files.insert_full(path.to_owned()).0);
        let actor =
            if let Some(&Open::Action(action)) = self.open.last() { Some(action) } else { None };
        let earlier_writer = self.writers.get(&file).copied().flatten();
        if access.changes() {
            self.writers.insert(file, actor);
        } else {
            self.ever_read.insert(file);
        }
        let Some(actor) = actor else { return };
        for action in self.open_actions() {
            let touch = Touch { access, actor, earlier_writer };
            let known = self.actions[action].touches.entry(file).or_insert(touch);
            if access.changes() && !known.access.changes() {
                *known = touch;
            }
        }
        // A reader needs only its file, which has the folder with it.
        if let Some(folder) = path.parent().filter(|_| access.changes()) {
            self.note(folder, Access::UseFolder);
        }
    }

    fn open_actions(&self) -> Vec<usize> {
        let action =
            |open: &Open| if let Open::Action(action) = open { Some(*action) } else { None };
        self.open.iter().filter_map(action).collect()
    }

    /// `action`, or the action of `run` that it lies within.
    pub fn lifted(&self, action: usize, run: usize) -> Option<usize> {
        let parent = |&action: &usize| self.runs[self.actions[action].run].parent;
        std::iter::successors(Some(action), parent).find(|&action| self.actions[action].run == run)
    }
}

impl Run {
    fn rule_named(&mut self, name: &[u8]) -> usize {
        let known = self.rules.get_index_of(name);
        known.unwrap_or_else(|| self.rules.insert_full(name.to_vec(), Rule::default()).0)
    }

    pub fn name(&self, rule: usize) -> &[u8] {
        self.rules.get_index(rule).map_or(b"", |(name, _)| name)
    }

    pub fn target(&self, rule: usize) -> PathBuf {
        self.homes[0].join(path(self.name(rule)))
    }
}
