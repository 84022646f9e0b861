//! What every reader yields: targets, what each needs, and how it is made.

use bstr::ByteSlice;
use index_vec::{IndexVec, define_index_type};
use mamake_common::mtime::Mtime;

use crate::fault::Origin;

/// The longest chain of prerequisites.
pub const DEEPEST: usize = 20_000;

define_index_type! { pub struct NodeId = usize; }
define_index_type! {
    /// Each reader numbers its own recipes.
    pub struct RecipeId = usize;
}

pub type PerNode<T> = IndexVec<NodeId, T>;

#[derive(Debug, Default)]
pub struct Graph {
    /// All that the goals need, in the order in which a walk from the goals finishes with them.
    pub nodes: PerNode<Node>,
    pub goals: Vec<NodeId>,
}

#[derive(Debug, Default)]
pub struct Node {
    pub name: Vec<u8>,
    /// Its rule, or else the first that needs it.
    pub origin: Option<Origin>,
    /// For mk, that of its file when the rules were applied. The other makes look later.
    pub date: Mtime,
    pub prerequisites: Vec<Edge>,
    pub making: Making,
    pub is_virtual: bool,
    /// Whether it counts as new after its recipe, whatever that has done.
    pub counts_as_updated: bool,
    /// Whether programs compare it with all its prerequisites, so that it need not have a file.
    pub goes_only_by_programs: bool,
    pub is_deleted_on_failure: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub node: NodeId,
    /// A shell's command line and its code, which succeeds if the target is up to date.
    /// Without it, dates tell.
    pub comparison: Option<Box<[Vec<u8>]>>,
}

/// What happens when a target is out of date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Making {
    /// It has no rule, and must exist.
    #[default]
    Source,
    /// Targets that share one are made together.
    Recipe(RecipeId),
    /// That is an error.
    Refused,
    /// It takes the date of its prerequisites.
    Gathered,
    /// Its file gets the present date.
    Touched,
    /// Nothing, and it passes on no date but that of its own file.
    Ignored,
}

impl Graph {
    pub fn per_node<T: Clone>(&self, value: T) -> PerNode<T> {
        IndexVec::from_vec(vec![value; self.nodes.len()])
    }

    pub fn add_goal(&mut self, goal: NodeId) {
        if !self.goals.contains(&goal) {
            self.goals.push(goal);
        }
    }
}

impl Node {
    pub fn new(name: &[u8], origin: Option<Origin>) -> Node {
        Node { name: name.to_vec(), origin, ..Node::default() }
    }

    pub fn needs(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.prerequisites.iter().map(|edge| edge.node)
    }

    pub fn has_recipe(&self) -> bool {
        matches!(self.making, Making::Recipe(_))
    }
}

impl From<NodeId> for Edge {
    fn from(node: NodeId) -> Edge {
        Edge { node, comparison: None }
    }
}

/// The archive and the member in a name of the form `archive(member)`.
pub fn member_of(name: &[u8]) -> Option<(&[u8], &[u8])> {
    name.strip_suffix(b")")?
        .split_once_str("(")
        .filter(|(archive, member)| !archive.is_empty() && !member.is_empty())
}
