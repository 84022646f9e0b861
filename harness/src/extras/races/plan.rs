//! Makes the plans for `mamtest races`, which looks for races by running a build's actions in other
//! orders. A plan says which actions to delay, and how many later actions may run before each of them.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::Rng;

use crate::support::random;
use crate::trees::timeline::{Event, Timeline};

/// Maps `Event::key` of each action that is to be delayed to the length of its delay. The length is the
/// number of later actions that may run before the delayed action.
pub type DelayPlan = BTreeMap<String, usize>;

/// The actions of a serial build, and which of them a parallel build could run in the opposite order.
pub struct Freedom {
    pub actions: Vec<Event>,
    /// For each action A, the indexes of the later actions that may run before A. They belong to the
    /// same `mamake` process as A, and become due before that process first has to wait for A.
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

    /// Returns a plan that delays each chosen action for as long as possible, which is until `mamake`
    /// has to wait for it. Actions that may not run in parallel are never delayed.
    pub fn holding(&self, is_chosen: impl Fn(usize) -> bool) -> DelayPlan {
        let chosen = (0..self.actions.len())
            .filter(|&index| is_chosen(index) && self.actions[index].details.may_overlap);
        chosen.map(|index| (self.actions[index].key(), usize::MAX)).collect()
    }

    /// Returns a plan that gives a random delay to each action that may run in parallel with others.
    pub fn shuffled(&self, seed: u64) -> DelayPlan {
        let mut random = random::seeded(seed, 0);
        let mut plan = self.holding(|_| true);
        for delay in plan.values_mut() {
            *delay = [0, 0, 1, 2, 5, usize::MAX][random.next_u32() as usize % 6];
        }
        plan
    }

    /// Returns plans that reverse the order of the pairs of actions which have not been reversed yet.
    /// `late` is the timeline of a build in which every action was delayed for as long as possible. The
    /// pairs that ran in reverse order in that build need no further plan.
    ///
    /// That one build can miss a pair. Suppose that A and B are both delayed, and `mamake` has to wait
    /// for A first. Then A still runs before B. To reverse them, a plan must delay A but not B.
    ///
    /// So each plan belongs to one bit of an action's index, and delays the actions with a 0 in that
    /// bit. Take any two actions, and the highest bit in which their indexes differ. The earlier action
    /// has a 0 there and the later one has a 1, so the plan for that bit reverses the two.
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
