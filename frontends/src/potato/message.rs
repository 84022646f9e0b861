//! The messages that `mamfrom` receives from Guile, the Scheme interpreter that runs a Potato Make
//! script. Each struct arrives as a JSON array of its fields, so the order of the fields must match
//! `scheme/link.scm`. Strings need not be valid UTF-8.

use bstr::BString;
use serde::Deserialize;

use crate::error::Origin;
use crate::graph::{Graph, Making, Node, NodeId, PerNode};

/// A graph to build, with the options for the build. Guile sends it when the script calls
/// `execute`.
#[derive(Deserialize)]
pub struct Plan {
    /// The line that calls `execute`, or the script's last line if there is no such call.
    pub origin: Origin,
    /// How much to print: 0 is silent, 1 is terse, 2 is the default and 3 is verbose.
    pub verbosity: usize,
    pub ignores_errors: bool,
    pub keeps_going: bool,
    pub is_dry: bool,
    /// The warnings for `--emit`. Each is about something that the script has evaluated once and that
    /// the emitted Mamfile will not evaluate again, such as a call of `getenv`.
    pub warnings: Vec<(Origin, BString)>,
    goals: Vec<NodeId>,
    pub targets: PerNode<Target>,
}

#[derive(Deserialize)]
pub struct Target {
    name: BString,
    origin: Origin,
    needs: Vec<NodeId>,
    /// The rule that makes this target, or `None` if the target is a source.
    pub own: Option<PotatoRule>,
    /// If the target has no rule and its file is missing, these are the suffix rules that match its
    /// name. For example, a rule from `.c` to `.o` matches `x.o`. That rule is used if an earlier
    /// recipe of the build happens to create `x.c`.
    pub offers: Vec<PotatoRule>,
}

/// A rule as it applies to one target.
#[derive(Deserialize)]
pub struct PotatoRule {
    /// The number that identifies this rule in a request to Guile.
    pub number: usize,
    pub origin: Origin,
    pub prerequisites: Vec<BString>,
    pub recipes: Vec<Recipe>,
}

#[derive(Deserialize)]
pub struct Recipe {
    pub marks: Marks,
    /// The parts of the recipe's command, which are joined with spaces.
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
    /// The value of a makevar (a Potato Make variable). The user can override it on the command
    /// line when running the emitted Mamfile. This variant is sent only for `--emit`.
    Makevar {
        name: BString,
        value: BString,
        is_inherited: bool,
    },
    /// The automatic variable `$?`: the prerequisites that are newer than the target.
    Newer,
    /// A Scheme procedure, which Guile must call when the recipe runs.
    Procedure,
}

/// The result of evaluating a recipe: a command to run or, if `command` is empty, an exit status.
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

    /// Returns the error message for a source file that does not exist.
    pub fn missing(&self, source: NodeId) -> String {
        let Target { origin, name, .. } = &self.targets[source];
        format!("{origin}: '{name}' does not exist, and no rule can make it")
    }
}
