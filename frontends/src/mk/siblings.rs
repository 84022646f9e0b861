//! Tracks the siblings of a target, which are the other targets of the same rule. One run of the
//! recipe may make a target together with its siblings.
//!
//! Checking every sibling for every run would take quadratic time. So a sibling that cannot join a
//! run is put aside. It becomes a candidate again when its own `Stage` (waiting, finished and so
//! on) changes, or when the stage of the node that it is waiting for changes.

use std::collections::{BTreeSet, HashMap};
use std::ops::Bound;

use crate::frontier::Frontier;
use crate::graph::{NodeId, RecipeId};

#[derive(Default)]
pub struct Siblings {
    candidates: HashMap<RecipeId, BTreeSet<NodeId>>,
    /// The targets that cannot join a run of their recipe at present. The key is the node that they
    /// wait for. When that node's `Stage` (waiting, finished and so on) changes, they return to
    /// `candidates`.
    put_aside: HashMap<NodeId, Vec<(RecipeId, NodeId)>>,
}

impl Siblings {
    pub fn add(&mut self, recipe: RecipeId, target: NodeId) {
        self.candidates.entry(recipe).or_default().insert(target);
    }

    /// Returns the next target that might be made in the same run of `recipe`. `previous` is the
    /// target that the last call returned, or `None` to start from the first. The returned target is
    /// not offered again until its `Stage` (waiting, finished and so on) changes.
    pub fn take_next(
        &mut self,
        recipe: RecipeId,
        previous: Option<NodeId>,
        frontier: &mut Frontier,
    ) -> Option<NodeId> {
        for node in frontier.changed.drain(..) {
            for (recipe, target) in self.put_aside.remove(&node).unwrap_or_default() {
                self.add(recipe, target);
            }
        }
        let candidates = self.candidates.get_mut(&recipe)?;
        let start = previous.map_or(Bound::Unbounded, Bound::Excluded);
        let target = *candidates.range((start, Bound::Unbounded)).next()?;
        candidates.remove(&target);
        self.reconsider_after(target, recipe, target);
        Some(target)
    }

    /// Lets `take_next` offer `target` again once the `Stage` (waiting, finished and so on) of `node`
    /// has changed.
    pub fn reconsider_after(&mut self, node: NodeId, recipe: RecipeId, target: NodeId) {
        self.put_aside.entry(node).or_default().push((recipe, target));
    }
}
