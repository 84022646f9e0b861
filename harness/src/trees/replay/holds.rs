//! Finds a missed wait by construction.
//!
//! To test a wait, the server holds its action back until the whole build is at rest, while all
//! other actions end at once. An implementation that does not wait has then started what comes
//! next, however slow it is. Of several waits before the same action, only the one whose action
//! ends last is tested. So each replay tests one of them, and further replays test the others.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use proptest::prelude::Rng;

use super::plan::Plan;
use crate::support::random;

/// Which waits of a plan have been tested.
pub struct Coverage<'a> {
    plan: &'a Plan,
    /// The waits that can be tested and have not been.
    untested: BTreeSet<usize>,
    tested_lines: HashSet<&'a str>,
    pub tested: usize,
}

/// The holding of actions during one replay.
#[derive(Clone, Default)]
pub struct Holds {
    /// For each action to hold, the wait that this tests.
    chosen: HashMap<usize, usize>,
    /// The waits whose actions are being held, in the order of the plan, each with its player.
    held: BTreeMap<usize, usize>,
    /// The waits whose actions were held until the build could not go on without them.
    pub tested: Vec<usize>,
}

impl<'a> Coverage<'a> {
    /// The actions that are `unrecognisable` are never held.
    pub fn new(plan: &'a Plan, unrecognisable: &HashSet<usize>) -> Coverage<'a> {
        let untested = (0..plan.waits.len())
            .filter(|&wait| !unrecognisable.contains(&plan.waits[wait].action))
            .collect();
        Coverage { plan, untested, tested_lines: HashSet::new(), tested: 0 }
    }

    pub fn is_complete(&self) -> bool {
        self.untested.is_empty()
    }

    /// How many of the lines that wait have been tested with some action, and how many there are.
    pub fn lines(&self) -> (usize, usize) {
        let all: HashSet<&str> = self.plan.waits.iter().map(|wait| &*wait.location).collect();
        (self.tested_lines.len(), all.len())
    }

    pub fn add(&mut self, tested: &[usize]) {
        for wait in tested {
            self.tested += usize::from(self.untested.remove(wait));
            self.tested_lines.insert(&self.plan.waits[*wait].location);
        }
    }

    /// Chooses one untested wait before each action. A line that was never tested goes first.
    pub fn choose(&self, seed: u64, replay: u64) -> Holds {
        let mut random = random::seeded(seed, replay);
        let mut best_by_next_action: BTreeMap<usize, (bool, u32, usize)> = BTreeMap::new();
        for &index in &self.untested {
            let wait = &self.plan.waits[index];
            let rank = (!self.tested_lines.contains(&*wait.location), random.next_u32(), index);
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

    /// Takes a player whose `action` could end now. Returns the player that is to end, if any.
    pub fn offer(&mut self, plan: &Plan, action: usize, player: usize) -> Option<usize> {
        let Some(wait) = self.chosen.remove(&action) else { return Some(player) };
        self.held.insert(wait, player);
        // One slot must stay free. A build that rests for lack of a slot would prove nothing.
        let slots = plan.runs[plan.actions[action].run].slots;
        if self.held.len() < slots.max(2) {
            return None;
        }
        self.held.pop_last().map(|(_, player)| player)
    }

    /// The build is at rest. Returns the player that is to end.
    pub fn release_one(&mut self, plan: &Plan, is_started: &[bool]) -> Option<usize> {
        let (&wait, _) = self.held.first_key_value()?;
        // At least the awaited action stands before a wait.
        let has_reached_wait = is_started[plan.waits[wait].next_action - 1];
        if has_reached_wait || self.held.len() == 1 {
            self.tested.push(wait);
            return self.held.remove(&wait);
        }
        // The implementation waits earlier than it must, and we cannot tell for which action.
        self.held.pop_last().map(|(_, player)| player)
    }

    /// The outer run has ended without these actions, which shows that it does not wait for them.
    pub fn abandon_all(&mut self) {
        self.tested.extend(std::mem::take(&mut self.held).into_keys());
    }
}
