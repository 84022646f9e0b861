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

/// Tracks which waits of a plan have been tested, over several replays.
pub struct Coverage<'a> {
    plan: &'a Plan,
    /// The indices of the waits that can be tested but have not been tested yet.
    untested: BTreeSet<usize>,
    /// The `FILE:LINE` of each Mamfile line that has at least one tested wait.
    tested_lines: HashSet<&'a str>,
    /// The number of waits that have been tested.
    pub tested: usize,
}

/// The actions to hold back during one replay, and the waits that holding them has tested.
#[derive(Clone, Default)]
pub struct Holds {
    /// Maps each action that is still to be held to the wait that holding it will test.
    chosen: HashMap<usize, usize>,
    /// The actions that are being held now. Each entry maps the index of the wait to the server's
    /// index of the action's script, so the entries are in the order of the plan.
    held: BTreeMap<usize, usize>,
    /// The waits that have been tested: their actions were held until the build could not continue.
    pub tested: Vec<usize>,
}

impl<'a> Coverage<'a> {
    /// Starts with every wait untested, but leaves out the waits for the `unrecognisable` actions.
    /// The server cannot identify the scripts of those actions, so it cannot hold them.
    pub fn new(plan: &'a Plan, unrecognisable: &HashSet<usize>) -> Coverage<'a> {
        let untested = (0..plan.waits.len())
            .filter(|&wait| !unrecognisable.contains(&plan.waits[wait].action))
            .collect();
        Coverage { plan, untested, tested_lines: HashSet::new(), tested: 0 }
    }

    pub fn is_complete(&self) -> bool {
        self.untested.is_empty()
    }

    /// Returns the number of Mamfile lines with at least one tested wait, and the number of all lines
    /// that wait.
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

    /// Chooses the waits to test in replay number `replay`. Among the untested waits before each
    /// action, it picks one at random. A wait on a Mamfile line that has never been tested is
    /// preferred.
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

    /// Call this when `action`, which runs as `script`, is ready to end. If the action was chosen, it
    /// is held, which delays its end. Returns the script that may end now, if any. That is `script`
    /// itself if the action is not to be held, or a held script if a job slot must be freed.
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

    /// Chooses a held action to end because all processes of the build are blocked, and returns the
    /// action's script. `is_started` says for each action of the plan whether it has started.
    pub fn release_one(&mut self, plan: &Plan, is_started: &[bool]) -> Option<usize> {
        let (&wait, _) = self.held.first_key_value()?;
        // The subtraction cannot overflow, because the awaited action itself comes before the wait.
        let has_reached_wait = is_started[plan.waits[wait].next_action - 1];
        if has_reached_wait || self.held.len() == 1 {
            self.tested.push(wait);
            return self.held.remove(&wait);
        }
        // The implementation has stopped before it reached the wait for the first held action, and we
        // cannot tell which action it is waiting for. Release the last held action, without counting
        // its wait as tested.
        self.held.pop_last().map(|(_, script)| script)
    }

    /// Counts the waits of all held actions as tested. The outer run has ended while they were held,
    /// which shows that the implementation does not wait for them.
    pub fn abandon_all(&mut self) {
        self.tested.extend(std::mem::take(&mut self.held).into_keys());
    }
}
