//! What every reader yields: targets, what each needs, and how it is made.

use mamake::internals::files::Age;

use crate::fault::Origin;

/// The longest chain of prerequisites.
pub const DEEPEST: usize = 20_000;

#[derive(Debug, Default)]
pub struct Graph {
    /// All that the goals need, each after its prerequisites. Elsewhere a node is its place here.
    pub nodes: Vec<Node>,
    pub goals: Vec<usize>,
}

#[derive(Debug)]
pub struct Node {
    pub name: Vec<u8>,
    /// Its rule, or else the first that needs it.
    pub origin: Option<Origin>,
    /// That of its file when it was read.
    pub date: Age,
    pub prerequisites: Vec<Edge>,
    pub making: Making,
    pub is_virtual: bool,
    /// Whether it counts as new after its recipe, whatever that has done.
    pub counts_as_updated: bool,
    pub is_deleted_on_failure: bool,
}

#[derive(Clone, Debug)]
pub struct Edge {
    pub node: usize,
    /// Shell code that succeeds if the target is up to date. Without it, dates tell.
    pub comparison: Option<Vec<u8>>,
}

/// What happens when a target is out of date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Making {
    /// It has no rule, and must exist.
    Source,
    /// The reader knows it by this number. Targets that share one are made together.
    Recipe(usize),
    /// That is an error.
    Refused,
    /// It takes the date of its prerequisites.
    Gathered,
    /// Its file gets the present date.
    Touched,
    /// Nothing, and it passes on no date but that of its own file.
    Ignored,
}

impl Node {
    pub fn new(name: &[u8], origin: Option<Origin>, making: Making) -> Node {
        let (name, prerequisites) = (name.to_vec(), Vec::new());
        let (is_virtual, counts_as_updated, is_deleted_on_failure) = Default::default();
        Node {
            name,
            origin,
            date: None,
            prerequisites,
            making,
            is_virtual,
            counts_as_updated,
            is_deleted_on_failure,
        }
    }
}

/// The archive and the member in a name of the form `archive(member)`.
pub fn member_of(name: &[u8]) -> Option<(&[u8], &[u8])> {
    use bstr::ByteSlice;
    name.strip_suffix(b")")?
        .split_once_str("(")
        .filter(|(archive, member)| !archive.is_empty() && !member.is_empty())
}
