//! The other targets of a rule that may join a run of its recipe.
//!
//! To look at all of them for each run would take quadratic time. So one that cannot join is put
//! aside, until its own stage changes, or that of the node that it waits for.

use std::collections::{BTreeSet, HashMap};
use std::ops::Bound;

use crate::frontier::Frontier;
use crate::graph::{NodeId, RecipeId};

#[derive(Default)]
pub struct Siblings {
    candidates: HashMap<RecipeId, BTreeSet<NodeId>>,
    /// By the node whose change makes them candidates again.
    put_aside: HashMap<NodeId, Vec<(RecipeId, NodeId)>>,
}

impl Siblings {
    pub fn add(&mut self, recipe: RecipeId, target: NodeId) {
        self.candidates.entry(recipe).or_default().insert(target);
    }

    /// Takes the first candidate, or the next after `previous`. It is put aside until its stage changes.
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

    /// Makes `target` a candidate again when the stage of `node` changes.
    pub fn reconsider_after(&mut self, node: NodeId, recipe: RecipeId, target: NodeId) {
        self.put_aside.entry(node).or_default().push((recipe, target));
    }
}
