//! Which actions to hold back, and for how long.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::Rng;

use crate::support::random;
use crate::trees::timeline::{Event, Timeline};

/// For each action that is held back, how many later ones may overtake it.
pub type DelayPlan = BTreeMap<String, usize>;

/// The actions of a serial build, and what the language lets overtake each.
pub struct Freedom {
    pub actions: Vec<Event>,
    /// For each action, the indices in `actions` of those that come due before it is needed.
    pub overtakers: Vec<Vec<usize>>,
}

impl Freedom {
    pub fn of(timeline: Timeline) -> Freedom {
        let needed = timeline.needed_times();
        let actions = timeline.actions;
        let overtakers = actions.iter().enumerate().map(|(index, action)| {
            let later = (index + 1..actions.len())
                .take_while(|&other| actions[other].details.due < needed[index]);
            later
                .filter(|&other| action.details.may_overlap && actions[other].pid == action.pid)
                .collect()
        });
        Freedom { overtakers: overtakers.collect(), actions }
    }

    /// Holds each chosen action for as long as the language allows.
    pub fn holding(&self, is_chosen: impl Fn(usize) -> bool) -> DelayPlan {
        let chosen = (0..self.actions.len())
            .filter(|&index| is_chosen(index) && self.actions[index].details.may_overlap);
        chosen.map(|index| (self.actions[index].key(), usize::MAX)).collect()
    }

    pub fn shuffled(&self, seed: u64) -> DelayPlan {
        let mut random = random::seeded(seed, 0);
        let mut plan = self.holding(|_| true);
        plan.values_mut().for_each(|patience| {
            *patience = [0, 0, 1, 2, 5, usize::MAX][random.next_u32() as usize % 6]
        });
        plan
    }

    /// Plans that, with the build of `late`, let each action be overtaken by each that may.
    ///
    /// Holding everything is not enough: a writer may be needed elsewhere before its reader is.
    /// But where the indices of two actions first differ in binary, the earlier has a 0. So a plan
    /// for each bit, which holds the indices with a 0 there, swaps every pair.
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
