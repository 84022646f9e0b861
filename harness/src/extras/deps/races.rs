//! Finds races: cases in which `-j` may run two actions at the same time, although both use a file
//! and one of them changes it.

use std::collections::HashMap;
use std::path::Path;

use super::build_log::{ActionId, BuildLog, FileId, Location, Moment, RuleId, RunId, Touch};
use super::defect::{Defect, DefectKind};
use super::folders::{FolderMakers, MakesFolder};
use super::paths;

/// One user of a file. `action` is an action of the analyzed run. `actor` is the action that really
/// used the file: either `action` itself, or an action in a recursive run that it started.
#[derive(Clone, Copy)]
struct User {
    action: ActionId,
    actor: ActionId,
}

/// The earlier users of one file or folder, grouped by what they did to it.
#[derive(Default)]
struct Users {
    readers: Vec<User>,
    writers: Vec<User>,
    mode_setter: Option<User>,
    listers: Vec<User>,
    /// The users that have added an entry to the folder, or removed one.
    adders: Vec<User>,
    /// The moment from which the folder is certain to exist, because the run has waited for an action
    /// that uses it.
    secured: Option<Moment>,
}

struct ConflictSearch<'a> {
    build_log: &'a BuildLog,
    makers: FolderMakers,
    found: Vec<Defect>,
    doubts: Vec<Doubt>,
}

/// A possible race for `folder`, which `maker` created. There is no race if the action `user` would
/// create the missing folder itself. The code of `user` does not show whether it would.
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
    /// Whether `later` starts before the run has waited for `earlier`, so that `-j` may run both at
    /// once.
    fn overlap(&self, earlier: &User, later: User) -> bool {
        self.build_log.actions[later.action].started
            < self.build_log.actions[earlier.action].awaited
    }

    /// Finds the races over the content, mode or existence of `file`, between `user` and the file's
    /// earlier users. Then adds `user` to `users`.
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

    /// Whether `user` might create `folder` itself. An uncertain answer is recorded as a `Doubt`.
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

    /// Returns the users in `earlier` that may overlap with `user`, and leaves only the last of them
    /// in `earlier`. The others can be dropped: once a fix makes `user` wait for them, every later
    /// action waits too. The last one is kept so that each later user still gets a finding.
    fn overlapping(&self, earlier: &mut Vec<User>, user: User) -> Vec<User> {
        let all: Vec<User> = earlier.drain(..).filter(|other| self.overlap(other, user)).collect();
        earlier.extend(all.last());
        all
    }

    /// Records a race between `earlier` and `later`. `culprit` is whichever of the two the finding is
    /// reported for.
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

    /// Finds the races between an action and a line of the Mamfile. An `incl` reads its file, and the
    /// rule of a source looks its file up. Neither waits for an action that may be writing that file.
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
                // A required file is first looked up at the `make`, before any `prev` in the block
                // has waited. For a `dontcare` file, only the lookup at the `done` matters.
                let first_look = if rule.is_optional { block.ended } else { block.opened };
                check(id, &run.file(id), &block.opened_at, &[first_look, block.ended]);
            }
        }
    }
}
