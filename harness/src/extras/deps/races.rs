//! Finds races: cases in which `-j` may run two actions at the same time, although both use a file
//! and one of them changes it.

use std::collections::HashMap;
use std::path::Path;

use super::build_log::{ActionId, BuildLog, FileId, Location, Moment, RuleId, RunId, Touch};
use super::defect::{Defect, DefectKind};
use super::folders::{FolderMakers, MakesFolder};
use super::paths;

/// An action that has accessed a file. `action` belongs to the run of `mamake` that is being analyzed.
/// `actor` made the access: it is either `action` itself, or an action in a recursive run that
/// `action` started.
#[derive(Clone, Copy)]
struct User {
    action: ActionId,
    actor: ActionId,
}

/// The actions that have accessed one file or folder so far, grouped by the kind of access.
#[derive(Default)]
struct Users {
    readers: Vec<User>,
    writers: Vec<User>,
    mode_setter: Option<User>,
    listers: Vec<User>,
    /// The actions that have added an entry to the folder, or removed one.
    adders: Vec<User>,
    /// The moment from which the folder is certain to exist. It is when `mamake` first waited for the
    /// end of an action that had used the folder.
    secured: Option<Moment>,
}

struct ConflictSearch<'a> {
    build_log: &'a BuildLog,
    makers: FolderMakers,
    found: Vec<Defect>,
    doubts: Vec<Doubt>,
}

/// A possible race: the action `user` needs `folder`, and may run before the action `maker` creates it.
/// That is harmless if `user` would create the missing folder itself, but its code does not show
/// whether it would.
pub struct Doubt {
    pub folder: FileId,
    pub user: ActionId,
    pub maker: ActionId,
}

/// Returns the races and the possible races of one run.
pub fn find(build_log: &BuildLog, run: RunId) -> (Vec<Defect>, Vec<Doubt>) {
    let makers = FolderMakers::default();
    let mut search = ConflictSearch { build_log, makers, found: Vec::new(), doubts: Vec::new() };
    let mut users: HashMap<FileId, Users> = HashMap::new();
    for &action in &build_log.runs[run].actions {
        for (&file, touch) in &build_log.actions[action].touches {
            let user = User { action, actor: touch.actor };
            let users = users.entry(file).or_default();
            search.check_content(file, user, touch, users);
            search.check_entries(file, user, touch, users);
        }
    }
    search.check_lines(run);
    (search.found, search.doubts)
}

impl ConflictSearch<'_> {
    /// Whether `-j` may run the two actions at the same time. That is so if `mamake` starts `later`
    /// before it has waited for the end of `earlier`.
    fn overlap(&self, earlier: &User, later: User) -> bool {
        self.build_log.actions[later.action].started
            < self.build_log.actions[earlier.action].awaited
    }

    /// Finds the races over the content, mode or existence of `file`. `user` is the action that
    /// accesses the file now, and `users` holds the actions that did so earlier. Adds `user` to `users`.
    fn check_content(&mut self, file: FileId, user: User, touch: &Touch, users: &mut Users) {
        let usage = touch.usage;
        let action = &self.build_log.actions[user.action];
        while users.writers.pop_if(|writer| !self.overlap(writer, user)).is_some() {}
        if let Some(&writer) = users.writers.last() {
            let mut is_safe = false;
            if usage.uses_folder && !usage.changes() {
                let secured = users.secured.unwrap_or(Moment::NEVER);
                is_safe = secured <= action.started || self.may_make(file, user, writer);
                users.secured = Some(secured.min(action.awaited));
            }
            if !is_safe {
                self.add_race(file, writer, user, user, !usage.only_reads());
            }
        }
        let mode_setter = users.mode_setter.filter(|setter| self.overlap(setter, user));
        if let Some(setter) = mode_setter
            && usage.only_reads()
            && !usage.sets_mode
        {
            self.add_race(file, setter, user, user, true);
        }
        if usage.changes() {
            for reader in users.readers.drain(..) {
                if self.overlap(&reader, user) {
                    self.add_race(file, reader, user, reader, true);
                }
            }
            users.writers.push(user);
        } else if usage.reads || usage.sets_mode && !usage.uses_folder {
            users.readers.push(user);
            if usage.sets_mode {
                users.mode_setter = Some(user);
            }
        }
    }

    /// Whether the action `user` might create `folder` itself if the action `maker` had not yet done so.
    /// If that cannot be determined, the answer is true, and a possible race is added to `doubts`.
    fn may_make(&mut self, folder: FileId, user: User, maker: User) -> bool {
        let user = user.actor;
        let maker = maker.actor;
        let answer = self.makers.judge(self.build_log, user, maker, folder);
        if answer == MakesFolder::Perhaps {
            self.doubts.push(Doubt { folder, user, maker });
        }
        answer != MakesFolder::No
    }

    /// Finds the races between an action that lists `folder` and one that adds or removes entries
    /// there. The result of the listing depends on which of the two actions runs first.
    fn check_entries(&mut self, folder: FileId, user: User, touch: &Touch, users: &mut Users) {
        if touch.usage.lists {
            for adder in self.overlapping(&mut users.adders, user) {
                self.add_race(folder, adder, user, user, false);
            }
        }
        if touch.usage.alters_entries {
            for lister in self.overlapping(&mut users.listers, user) {
                self.add_race(folder, lister, user, lister, true);
            }
            users.adders.push(user);
        }
        if touch.usage.lists {
            users.listers.push(user);
        }
    }

    /// Returns the actions in `earlier` that `-j` may run at the same time as the action `user`.
    ///
    /// Only the last of those stays in `earlier`. Once the Mamfile is fixed so that `user` waits for
    /// them, all later actions start after them too, so they need not be reported again. One is kept
    /// so that each later action with the same race is still reported once.
    fn overlapping(&self, earlier: &mut Vec<User>, user: User) -> Vec<User> {
        let all: Vec<User> = earlier.drain(..).filter(|other| self.overlap(other, user)).collect();
        earlier.extend(all.last());
        all
    }

    /// Records a race between the actions `earlier` and `later`. `culprit` is one of the two: the
    /// report lists the race under its rule.
    fn add_race(
        &mut self,
        file: FileId,
        earlier: User,
        later: User,
        culprit: User,
        only_waits: bool,
    ) {
        let actions = &self.build_log.actions;
        let rival = if culprit.action == later.action { earlier } else { later };
        self.found.push(Defect {
            kind: DefectKind::Race,
            file,
            culprit: (actions[culprit.actor].run, actions[culprit.actor].rule),
            rival: Some(rival.actor),
            lacking: actions[later.action].rule,
            needed: Some(actions[earlier.action].rule),
            only_waits,
            line: None,
        });
    }

    /// Finds the races between an action that writes a file and `mamake` itself. `mamake` reads a file
    /// at an `incl` line, and checks a source file's mtime at the file's rule. In neither case does it
    /// wait for a running action.
    fn check_lines(&mut self, run_id: RunId) {
        let build_log = self.build_log;
        let run = &build_log.runs[run_id];
        let mut writers: HashMap<FileId, Vec<User>> = HashMap::new();
        for &action in &run.actions {
            let written =
                build_log.actions[action].touches.iter().filter(|(_, touch)| touch.usage.changes());
            for (&file, touch) in written {
                writers.entry(file).or_default().push(User { action, actor: touch.actor });
            }
        }
        let mut check = |rule: RuleId, path: &Path, line: &Location, moments: &[Moment]| {
            for file in paths::files_behind(build_log, path) {
                let is_running = |writer: &&User| {
                    let action = &build_log.actions[writer.action];
                    moments.iter().any(|moment| (action.started..action.awaited).contains(moment))
                };
                let running = writers.get(&file).into_iter().flatten().filter(is_running);
                self.found.extend(running.map(|writer| Defect {
                    kind: DefectKind::Race,
                    file,
                    culprit: (run_id, rule),
                    rival: Some(writer.actor),
                    lacking: rule,
                    needed: Some(build_log.actions[writer.action].rule),
                    only_waits: true,
                    line: Some(line.clone()),
                }));
            }
        };
        for read in &run.own_reads {
            check(read.rule, &read.file, &read.at, &[read.when]);
        }
        for (id, rule) in run.rule_ids().zip(run.rules.values()) {
            if let Some(block) = &rule.block
                && !rule.is_generated
                && !rule.is_virtual
            {
                // The interpreter's check for a source file races with an action that creates the file. A
                // required source must exist when its `make` line is read, so the check starts there. A
                // `dontcare` source may be missing at that line, so only the check at its `done` line counts.
                let first_look = if rule.is_optional { block.ended } else { block.opened };
                check(id, &run.file(id), &block.opened_at, &[first_look, block.ended]);
            }
        }
    }
}
