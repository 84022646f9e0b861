//! Makes the plans for `races`, which say which actions to hold back and for how long.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::Rng;

use crate::support::random;
use crate::trees::timeline::{Event, Timeline};

/// For the key of each action that is held back, its delay: how many later actions may run before it.
pub type DelayPlan = BTreeMap<String, usize>;

/// The actions of a serial build, and the freedom that the language gives to reorder them.
pub struct Freedom {
    pub actions: Vec<Event>,
    /// For each action, the indexes of the actions that may run before it although they come later.
    /// Those are the actions of the same run that become due before anything waits for it.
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

    /// Returns the plans that swap every pair of actions that may be swapped, and that the build
    /// `late` has not swapped. In that build, every action was held back.
    ///
    /// Holding everything back is not enough, because something else may need a writer before its
    /// reader runs. But at the highest bit in which the indexes of two actions differ, the earlier
    /// action has a 0. So one plan for each bit, which holds back the actions with a 0 in that bit,
    /// swaps every pair.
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
