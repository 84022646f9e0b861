//! Which actions to hold back, and for how long.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::Rng;

use crate::support::random;
use crate::trees::timeline::{Event, Timeline};

/// For each action that is held back, how many later ones may overtake it.
pub type Plan = BTreeMap<String, usize>;

/// The actions of a serial build, and what the language lets overtake each.
pub struct Freedom {
    pub actions: Vec<Event>,
    /// For each action, the places in `actions` of those that come due before it is needed.
    pub overtakers: Vec<Vec<usize>>,
}

impl Freedom {
    pub fn of(timeline: Timeline) -> Freedom {
        let needed = timeline.needed_times();
        let actions = timeline.actions;
        let overtakers = actions.iter().enumerate().map(|(place, action)| {
            let later = (place + 1..actions.len())
                .take_while(|&other| actions[other].details.due < needed[place]);
            later
                .filter(|&other| action.details.may_overlap && actions[other].pid == action.pid)
                .collect()
        });
        Freedom { overtakers: overtakers.collect(), actions }
    }

    /// Holds each chosen action for as long as the language allows.
    pub fn holding(&self, is_chosen: impl Fn(usize) -> bool) -> Plan {
        let chosen = (0..self.actions.len())
            .filter(|&place| is_chosen(place) && self.actions[place].details.may_overlap);
        chosen.map(|place| (self.actions[place].key(), usize::MAX)).collect()
    }

    pub fn shuffled(&self, seed: u64) -> Plan {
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
    /// But where the places of two actions first differ in binary, the earlier has a 0. So a plan
    /// for each bit, which holds the places with a 0 there, swaps every pair.
    pub fn splits_beyond(&self, late: &Timeline) -> Vec<Plan> {
        let starts: BTreeMap<String, u64> =
            late.actions.iter().map(|action| (action.key(), action.start)).collect();
        let starts: Vec<Option<&u64>> =
            self.actions.iter().map(|action| starts.get(&action.key())).collect();
        let mut bits: BTreeSet<u32> = BTreeSet::new();
        for (place, overtakers) in self.overtakers.iter().enumerate() {
            let is_swapped =
                |other: usize| starts[other].is_some() && starts[other] < starts[place];
            for &other in overtakers.iter().filter(|&&other| !is_swapped(other)) {
                if !bits.iter().any(|bit| (!place & other) >> bit & 1 == 1) {
                    bits.insert((place ^ other).ilog2());
                }
            }
        }
        bits.into_iter().map(|bit| self.holding(|place| place >> bit & 1 == 0)).collect()
    }
}
