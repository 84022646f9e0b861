//! `--emit`: a Mamfile to read and to keep, which goes by MAM's own ages. It is plain level 5.
//!
//! A make fills in a `Translation`, with `guards` for where those ages do not suffice. `parts`
//! orders the rules, `mamfile` words them, and `file` saves them.

pub mod file;
pub mod guards;
pub mod mamfile;
mod parts;
pub mod phrase;
pub mod readings;

use phrase::{Phrase, Root};
use readings::Readings;

use crate::fault::Origin;
use crate::graph::{Graph, PerNode};

/// For the prologue of a make that uses `Action::add_command`. No shell takes a very long argument.
pub const RUNNERS: &str = r#"mamfrom_silently() { if [ ${#1} -lt 30000 ]; then /bin/sh -c "$1"; else (eval "shift; $1"); fi; }
mamfrom_run() { printf '%s\n' "$1"; mamfrom_silently "$1"; }
"#;

pub struct Translation {
    pub graph: Graph,
    pub readings: Readings,
    /// The longest is first.
    pub roots: Vec<Root>,
    /// Shell code for the start of every action, after the assignments.
    /// There `mamfrom_is_given NAME` tells whether an operand has set that variable.
    pub prologue: Vec<u8>,
    pub actions: PerNode<Action>,
}

#[derive(Clone, Default)]
pub struct Action {
    /// In short lines, of which none begins with a blank that matters.
    pub code: Vec<u8>,
    /// Whether it runs in every build, and decides for itself. The file is looked at afterwards.
    pub is_always_run: bool,
}

impl Translation {
    pub fn new(graph: Graph, mut readings: Readings) -> Translation {
        let roots = readings.roots();
        readings.follow_frozen_variables(&roots);
        readings.merge_assignments();
        for node in &graph.nodes {
            let name = Phrase::of(&node.name).rooted(&roots);
            if let Some(origin) = node.origin.as_ref().filter(|_| name.is_absolute()) {
                readings.warn(origin, "an absolute path is frozen in the names of files");
            }
        }
        let actions = graph.per_node(Action::default());
        Translation { graph, readings, roots, prologue: Vec::new(), actions }
    }

    /// One warning for all the targets that their make would keep, and MAM does not.
    pub fn warning_of_removal(&self) -> Option<(Origin, String)> {
        let made = self.graph.nodes.iter().filter(|node| node.has_recipe());
        let mut kept = made.filter(|node| !node.is_virtual && !node.is_deleted_on_failure);
        let origin = kept.next()?.origin.clone()?;
        let others = match kept.count() {
            0 => String::new(),
            count => format!(", and for {count} more"),
        };
        let what = "MAM removes the target of a recipe that fails, which this make would keep";
        Some((origin, format!("{what}: for this rule{others}")))
    }
}

impl Action {
    /// Runs `command` in a shell of its own.
    pub fn add_command(&mut self, command: &Phrase, is_silent: bool, may_fail: bool) {
        let run = if is_silent { "mamfrom_silently " } else { "mamfrom_run " };
        let end = if may_fail { " || :\n" } else { " || exit\n" };
        self.code.extend([run.as_bytes(), &command.word(), end.as_bytes()].concat());
    }
}
