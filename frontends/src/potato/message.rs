//! What the script's Guile sends, as JSON arrays whose strings are bytes.

use bstr::BString;
use serde::Deserialize;

use crate::fault::Origin;
use crate::graph::{Graph, Making, Node, NodeId, PerNode};

/// What one `execute` is to build.
#[derive(Deserialize)]
pub struct Plan {
    /// The line that calls `execute`, or the script's last.
    pub origin: Origin,
    /// 0 is silent, 1 terse, 2 usual and 3 verbose.
    pub verbosity: usize,
    pub ignores_errors: bool,
    pub keeps_going: bool,
    pub is_dry: bool,
    /// Of what an emitted Mamfile would freeze.
    pub warnings: Vec<(Origin, BString)>,
    goals: Vec<NodeId>,
    pub targets: PerNode<Target>,
}

#[derive(Deserialize)]
pub struct Target {
    name: BString,
    origin: Origin,
    needs: Vec<NodeId>,
    pub own: Option<PotatoRule>,
    /// For a missing source, the suffix rules that apply if an earlier recipe leaves theirs.
    pub offers: Vec<PotatoRule>,
}

/// A rule as it applies to one target.
#[derive(Deserialize)]
pub struct PotatoRule {
    /// By which Guile knows it.
    pub number: usize,
    pub origin: Origin,
    pub prerequisites: Vec<BString>,
    pub recipes: Vec<Recipe>,
}

#[derive(Deserialize)]
pub struct Recipe {
    pub marks: Marks,
    /// Of its command, to be joined by blanks.
    pub parts: Vec<Part>,
}

#[derive(Default, Deserialize)]
pub struct Marks {
    pub may_fail: bool,
    pub is_silent: bool,
    pub is_always_run: bool,
}

#[derive(PartialEq, Deserialize)]
pub enum Part {
    Text(BString),
    /// Only for an emitted Mamfile.
    Makevar {
        name: BString,
        value: BString,
        is_inherited: bool,
    },
    /// The prerequisites that are newer.
    Newer,
    /// Only Guile can tell, when its turn comes.
    Procedure,
}

/// What a recipe comes to: a status, or a command if that is not empty.
#[derive(Default, Deserialize)]
pub struct Answer {
    pub marks: Marks,
    pub status: i128,
    pub command: BString,
}

impl Plan {
    pub fn graph(&self) -> Graph {
        let nodes = self.targets.iter().map(|target| {
            let making = match &target.own {
                None => Making::Source,
                Some(rule) if rule.recipes.is_empty() => Making::Ignored,
                Some(rule) => Making::Recipe(rule.number.into()),
            };
            let prerequisites = target.needs.iter().map(|&other| other.into()).collect();
            Node { making, prerequisites, ..Node::new(&target.name, Some(target.origin.clone())) }
        });
        Graph { nodes: nodes.collect(), goals: self.goals.clone() }
    }

    pub fn missing(&self, source: NodeId) -> String {
        let Target { origin, name, .. } = &self.targets[source];
        format!("{origin}: '{name}' does not exist, and no rule can make it")
    }
}
