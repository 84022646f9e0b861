//! Tests whether an implementation waits for an action where the language requires it, in a way that
//! does not depend on timing.
//!
//! To test a wait, the server *holds* the awaited action: it does not let that action end until the
//! build is at rest, with all its processes blocked. All other actions end at once. An implementation
//! that fails to wait will have started the next action by then, however slow it is.
//!
//! Several waits may come before the same action. Of those waits, a replay really tests only the one
//! whose awaited action ends last. So each replay tests one of them, and further replays test the
//! others.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use proptest::prelude::Rng;

use super::plan::Plan;
use crate::support::random;

/// Tracks, over several replays, which waits have been tested. A wait is a point at which the
/// implementation must wait for an action to end. It is tested by delaying the end of that action.
pub struct Coverage<'a> {
    plan: &'a Plan,
    /// The indices of the waits that can be tested but have not been tested yet.
    untested: BTreeSet<usize>,
    /// The `FILE:LINE` of each Mamfile line that has at least one tested wait.
    tested_lines: HashSet<&'a str>,
    /// The number of waits that have been tested.
    pub tested: usize,
}

/// The actions whose end the server delays ("holds") during one replay, to see whether the
/// implementation waits for them. Also collects the waits that have been tested in this way.
#[derive(Clone, Default)]
pub struct Holds {
    /// The actions whose end will be delayed, and that are not ready to end yet. The key is the
    /// action's index in the plan. The value is the index of the wait that the delay will test.
    chosen: HashMap<usize, usize>,
    /// The actions whose end is being delayed now. The key is the index of the wait under test, so the
    /// entries are in plan order. The value is the action's index in `Server::scripts`.
    held: BTreeMap<usize, usize>,
    /// The waits that have been tested: their actions were held until the build could not continue.
    pub tested: Vec<usize>,
}

impl<'a> Coverage<'a> {
    /// Starts with every wait untested, but leaves out the waits for the `unrecognisable` actions. The
    /// server cannot identify the scripts of those actions, so it cannot delay their end to see
    /// whether the implementation waits.
    pub fn new(plan: &'a Plan, unrecognisable: &HashSet<usize>) -> Coverage<'a> {
        let untested = (0..plan.waits.len())
            .filter(|&wait| !unrecognisable.contains(&plan.waits[wait].action))
            .collect();
        Coverage { plan, untested, tested_lines: HashSet::new(), tested: 0 }
    }

    pub fn is_complete(&self) -> bool {
        self.untested.is_empty()
    }

    /// Returns two counts of Mamfile lines that must wait for an action: the lines for which a replay
    /// has tested that waiting, and all such lines.
    pub fn lines(&self) -> (usize, usize) {
        let all: HashSet<&str> = self.plan.waits.iter().map(|wait| &*wait.location).collect();
        (self.tested_lines.len(), all.len())
    }

    pub fn add(&mut self, tested: &[usize]) {
        for wait in tested {
            if self.untested.remove(wait) {
                self.tested += 1;
            }
            self.tested_lines.insert(&self.plan.waits[*wait].location);
        }
    }

    /// Chooses the waits to test in replay number `replay`. Several waits may come directly before the
    /// same action, and one replay can test only one of them. That one is picked at random from the
    /// untested ones. A wait on a Mamfile line that has never been tested is preferred.
    pub fn choose(&self, seed: u64, replay: u64) -> Holds {
        let mut random = random::seeded(seed, replay);
        let mut best_by_next_action: BTreeMap<usize, (bool, u32, usize)> = BTreeMap::new();
        for &index in &self.untested {
            let wait = &self.plan.waits[index];
            let is_line_untested = !self.tested_lines.contains(&*wait.location);
            let rank = (is_line_untested, random.next_u32(), index);
            let best = best_by_next_action.entry(wait.next_action).or_insert(rank);
            *best = rank.max(*best);
        }
        let mut holds = Holds::default();
        for (_, _, wait) in best_by_next_action.into_values() {
            holds.chosen.entry(self.plan.waits[wait].action).or_insert(wait);
        }
        holds
    }
}

impl Holds {
    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Call this when `action` is ready to end. `script` is its index in `Server::scripts`. Returns
    /// the script that may end now.
    ///
    /// If `Coverage::choose` did not select the action, the result is `script`. Otherwise the action
    /// is held, which means that its end is delayed, and the result is normally `None`. But if the
    /// held actions would fill every job slot, one of them is returned to free a slot.
    pub fn offer(&mut self, plan: &Plan, action: usize, script: usize) -> Option<usize> {
        let Some(wait) = self.chosen.remove(&action) else { return Some(script) };
        self.held.insert(wait, script);
        // One job slot must stay free. Otherwise the build could block just because it has no free
        // slot, which would not prove that it waits for the held action.
        let slots = plan.runs[plan.actions[action].run].slots;
        if self.held.len() < slots.max(2) {
            return None;
        }
        self.held.pop_last().map(|(_, script)| script)
    }

    /// Call this when all processes of the build are blocked. Chooses one of the held (delayed)
    /// actions to end, and returns its index in `Server::scripts`. `is_started` says for each action
    /// of the plan whether it has started.
    pub fn release_one(&mut self, plan: &Plan, is_started: &[bool]) -> Option<usize> {
        let (&wait, _) = self.held.first_key_value()?;
        // `next_action` is at least 1, because the awaited action itself comes before the wait.
        let has_reached_wait = is_started[plan.waits[wait].next_action - 1];
        if has_reached_wait || self.held.len() == 1 {
            self.tested.push(wait);
            return self.held.remove(&wait);
        }
        // Several actions are held, and the implementation has blocked before the line that must wait
        // for the first of them. We cannot tell which action it is waiting for. So let the last held
        // action end, and do not count the wait for that action as tested.
        self.held.pop_last().map(|(_, script)| script)
    }

    /// Call this when the outermost `mamake` has exited. Any action that is still held (kept from
    /// ending) is one that the implementation did not wait for. That is a definite result, so the
    /// waits for those actions count as tested.
    pub fn abandon_all(&mut self) {
        self.tested.extend(std::mem::take(&mut self.held).into_keys());
    }
}
