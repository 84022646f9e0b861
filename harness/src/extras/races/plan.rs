//! Makes the plans for `races`, which say which actions to hold back and for how long.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::Rng;

use crate::support::random;
use crate::trees::timeline::{Event, Timeline};

/// Maps the key of each action that is held back to its delay. The delay is the number of later
/// actions that may run before the held action.
pub type DelayPlan = BTreeMap<String, usize>;

/// The actions of a serial build, and the freedom that the language gives to reorder them.
pub struct Freedom {
    pub actions: Vec<Event>,
    /// For each action A, the indexes of the later actions that may run before A. Those are the
    /// actions of the same run that become due before anything waits for A.
    pub overtakers: Vec<Vec<usize>>,
}

impl Freedom {
    pub fn of(timeline: Timeline) -> Freedom {
        let needed = timeline.needed_times();
        let actions = timeline.actions;
        let mut overtakers = Vec::new();
        for (index, action) in actions.iter().enumerate() {
            if !action.details.may_overlap {
                overtakers.push(Vec::new());
                continue;
            }
            let later = (index + 1..actions.len())
                .take_while(|&other| actions[other].details.due < needed[index]);
            overtakers.push(later.filter(|&other| actions[other].pid == action.pid).collect());
        }
        Freedom { overtakers, actions }
    }

    /// Returns a plan that holds each chosen action back for as long as the language allows.
    pub fn holding(&self, is_chosen: impl Fn(usize) -> bool) -> DelayPlan {
        let chosen = (0..self.actions.len())
            .filter(|&index| is_chosen(index) && self.actions[index].details.may_overlap);
        chosen.map(|index| (self.actions[index].key(), usize::MAX)).collect()
    }

    /// Returns a plan with a random delay for each action that may be held back.
    pub fn shuffled(&self, seed: u64) -> DelayPlan {
        let mut random = random::seeded(seed, 0);
        let mut plan = self.holding(|_| true);
        for delay in plan.values_mut() {
            *delay = [0, 0, 1, 2, 5, usize::MAX][random.next_u32() as usize % 6];
        }
        plan
    }

    /// Returns the plans that swap the pairs of actions which may be swapped but have not been yet.
    /// `late` is the timeline of the build in which every action was held back. The pairs that this
    /// build has swapped need no further plan.
    ///
    /// Holding everything back is not enough. A third action may need the writer of a file, and so
    /// force the writer to run before the file's reader.
    ///
    /// Instead, there is one plan for each bit of an action's index, and it holds back the actions
    /// with a 0 in that bit. Take any two actions, and the highest bit in which their indexes differ.
    /// The earlier action has a 0 there and the later one has a 1, so the plan for that bit swaps the
    /// two.
    pub fn splits_beyond(&self, late: &Timeline) -> Vec<DelayPlan> {
        let starts: BTreeMap<String, u64> =
            late.actions.iter().map(|action| (action.key(), action.start)).collect();
        let starts: Vec<Option<&u64>> =
            self.actions.iter().map(|action| starts.get(&action.key())).collect();
        let mut bits: BTreeSet<u32> = BTreeSet::new();
        for (index, overtakers) in self.overtakers.iter().enumerate() {
            let is_swapped =
                |other: usize| starts[other].is_some() && starts[other] < starts[index];
            for &other in overtakers.iter().filter(|&&other| !is_swapped(other)) {
                if !bits.iter().any(|bit| (!index & other) >> bit & 1 == 1) {
                    bits.insert((index ^ other).ilog2());
                }
            }
        }
        bits.into_iter().map(|bit| self.holding(|index| index >> bit & 1 == 0)).collect()
    }
}
