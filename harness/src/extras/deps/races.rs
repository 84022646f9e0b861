//! Finds where `-j` may overlap two users of a file, of which one changes it.

use std::collections::HashMap;
use std::path::Path;

use super::build_log::{ActionId, BuildLog, FileId, Location, Moment, RuleId, RunId, Touch};
use super::defect::{Defect, DefectKind};
use super::folders::{FolderMakers, MakesFolder};
use super::paths;

/// An action of the run, and the one that has touched the file: itself, or one in a run below it.
#[derive(Clone, Copy)]
struct User {
    action: ActionId,
    actor: ActionId,
}

/// Of one file or folder, so far.
#[derive(Default)]
struct Users {
    readers: Vec<User>,
    writers: Vec<User>,
    mode_setter: Option<User>,
    listers: Vec<User>,
    adders: Vec<User>,
    /// From then on the folder is sure to exist, since a user of it has been awaited.
    secured: Option<Moment>,
}

struct ConflictSearch<'a> {
    build_log: &'a BuildLog,
    makers: FolderMakers,
    found: Vec<Defect>,
    doubts: Vec<Doubt>,
}

/// A race, unless the action `user` would make `folder` itself, which its code does not tell.
pub struct Doubt {
    pub folder: FileId,
    pub user: ActionId,
    pub maker: ActionId,
}

pub fn find(build_log: &BuildLog, run: RunId) -> (Vec<Defect>, Vec<Doubt>) {
    let makers = FolderMakers::default();
    let mut search = ConflictSearch { build_log, makers, found: Vec::new(), doubts: Vec::new() };
    let mut users: HashMap<FileId, Users> = HashMap::new();
    for &action in &build_log.runs[run].actions {
        for (&file, touch) in &build_log.actions[action].touches {
            let (user, users) =
                (User { action, actor: touch.actor }, users.entry(file).or_default());
            search.check_content(file, user, touch, users);
            search.check_entries(file, user, touch, users);
        }
    }
    search.check_lines(run);
    (search.found, search.doubts)
}

impl ConflictSearch<'_> {
    fn overlap(&self, earlier: &User, later: User) -> bool {
        self.build_log.actions[later.action].started
            < self.build_log.actions[earlier.action].awaited
    }

    fn check_content(&mut self, file: FileId, user: User, touch: &Touch, users: &mut Users) {
        let (usage, action) = (touch.usage, &self.build_log.actions[user.action]);
        while users.writers.pop_if(|writer| !self.overlap(writer, user)).is_some() {}
        if let Some(&writer) = users.writers.last() {
            let mut is_safe = false;
            if usage.uses_folder && !usage.changes() {
                let secured = users.secured.unwrap_or(Moment::NEVER);
                is_safe = secured <= action.started || self.may_make(file, user, writer);
                users.secured = Some(secured.min(action.awaited));
            }
            if !is_safe {
                self.note(file, writer, user, user, !usage.only_reads());
            }
        }
        let mode_setter = users.mode_setter.filter(|setter| self.overlap(setter, user));
        if let Some(setter) = mode_setter.filter(|_| usage.only_reads() && !usage.sets_mode) {
            self.note(file, setter, user, user, true);
        }
        if usage.changes() {
            for reader in users.readers.drain(..) {
                if self.overlap(&reader, user) {
                    self.note(file, reader, user, reader, true);
                }
            }
            users.writers.push(user);
        } else if usage.reads || usage.sets_mode && !usage.uses_folder {
            users.readers.push(user);
            users.mode_setter = Some(user).filter(|_| usage.sets_mode).or(users.mode_setter);
        }
    }

    fn may_make(&mut self, folder: FileId, user: User, maker: User) -> bool {
        let (user, maker) = (user.actor, maker.actor);
        let answer = self.makers.judge(self.build_log, user, maker, folder);
        if answer == MakesFolder::Perhaps {
            self.doubts.push(Doubt { folder, user, maker });
        }
        answer != MakesFolder::No
    }

    /// What a listing gives depends on who has added to the folder by then.
    fn check_entries(&mut self, folder: FileId, user: User, touch: &Touch, users: &mut Users) {
        if touch.usage.lists {
            for adder in self.overlapping(&mut users.adders, user) {
                self.note(folder, adder, user, user, false);
            }
        }
        if touch.usage.alters_entries {
            for lister in self.overlapping(&mut users.listers, user) {
                self.note(folder, lister, user, lister, true);
            }
            users.adders.push(user);
        }
        users.listers.extend(touch.usage.lists.then_some(user));
    }

    /// Once `user` waits for them, so does all that follows. The last stays, to name each further user.
    fn overlapping(&self, earlier: &mut Vec<User>, user: User) -> Vec<User> {
        let all: Vec<User> = earlier.drain(..).filter(|other| self.overlap(other, user)).collect();
        earlier.extend(all.last());
        all
    }

    /// `culprit` is one of the two.
    fn note(&mut self, file: FileId, earlier: User, later: User, culprit: User, only_waits: bool) {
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

    /// `incl` reads its file, and a source's rule looks for its own, without waiting for any action.
    fn check_lines(&mut self, run_id: RunId) {
        let (build_log, run) = (self.build_log, &self.build_log.runs[run_id]);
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
        run.own_reads.iter().for_each(|read| check(read.rule, &read.file, &read.at, &[read.when]));
        for (id, rule) in run.rule_ids().zip(run.rules.values()) {
            if let Some(block) =
                rule.block.as_ref().filter(|_| !rule.is_generated && !rule.is_virtual)
            {
                // A file that must exist is missed at the `make`, before any `prev` in the block has waited.
                let first_look = if rule.is_optional { block.ended } else { block.opened };
                check(id, &run.file(id), &block.opened_at, &[first_look, block.ended]);
            }
        }
    }
}
