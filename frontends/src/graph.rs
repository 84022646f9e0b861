//! The dependency graph: the targets, their prerequisites, and how each target is made. The front
//! ends for all three makes produce this same structure.

use bstr::ByteSlice;
use index_vec::{IndexVec, define_index_type};
use mamake_common::mtime::Mtime;

use crate::error::Origin;

/// The limit on the length of a chain of prerequisites.
pub const MAX_DEPTH: usize = 20_000;

define_index_type! { pub struct NodeId = usize; }
define_index_type! {
    /// Identifies a recipe. The reader of each make numbers its recipes in its own way.
    pub struct RecipeId = usize;
}

pub type PerNode<T> = IndexVec<NodeId, T>;

#[derive(Debug, Default)]
pub struct Graph {
    /// The goals and everything that they depend on, in depth-first post-order. A node therefore
    /// comes after all of its prerequisites.
    pub nodes: PerNode<Node>,
    pub goals: Vec<NodeId>,
}

#[derive(Debug, Default)]
pub struct Node {
    pub name: Vec<u8>,
    /// The location of the node's rule or, if it has no rule, of the first rule that depends on it.
    pub origin: Option<Origin>,
    /// The mtime that the file had when the graph was built. Only mk sets this field, because the
    /// other makes read mtimes during the build.
    pub mtime: Mtime,
    pub prerequisites: Vec<Edge>,
    pub making: Making,
    pub is_virtual: bool,
    /// Whether the target counts as updated after its recipe, even if the recipe did not change the
    /// file. This is mk's attribute U.
    pub counts_as_updated: bool,
    /// Whether every prerequisite is compared with the target by a program (mk's attribute P) and
    /// not by mtime. Such a target can be up to date even if its file is missing.
    pub is_compared_only_by_programs: bool,
    pub is_deleted_on_failure: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Edge {
    pub node: NodeId,
    /// The comparison program of mk's attribute P: the shell and its options, followed by the code
    /// to run. The code succeeds if the target is up to date. If this is `None`, mtimes are
    /// compared.
    pub comparison: Option<Box<[Vec<u8>]>>,
}

/// What happens when a target is out of date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Making {
    /// The target has no rule, so its file must exist.
    #[default]
    Source,
    /// The recipe runs. Targets with the same `RecipeId` are made together.
    Recipe(RecipeId),
    /// The build fails, because the target has a rule but no recipe.
    Refused,
    /// Nothing runs, and the target takes the mtime of its newest prerequisite.
    Gathered,
    /// The mtime of the target's file is set to the current time.
    Touched,
    /// Nothing runs. Dependents see only the mtime of the target's own file, and not the mtimes of
    /// its prerequisites.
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

    /// Returns the node's direct prerequisites.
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

/// Splits a name of the form `archive(member)` into the archive and the member.
pub fn member_of(name: &[u8]) -> Option<(&[u8], &[u8])> {
    name.strip_suffix(b")")?
        .split_once_str("(")
        .filter(|(archive, member)| !archive.is_empty() && !member.is_empty())
}
