//! The option `--emit`, which translates a makefile to a readable Mamfile that the user can keep.
//! The Mamfile is plain MAM at strict level 5, and relies on MAM's own comparison of mtimes.
//!
//! The front end for each make fills in a `Translation`. Where MAM's mtimes are not enough to
//! decide whether a target is out of date, `guards` adds a test in the shell. Then `parts` orders
//! the rules, `mamfile` generates the text, and `file` saves it.
//!
//! A value is called frozen if the Mamfile contains it as fixed text, although the original make
//! would compute it again in every run. An operand is a `NAME=VALUE` argument of `mamake`.

pub mod file;
pub mod guards;
pub mod mamfile;
mod parts;
pub mod phrase;
pub mod readings;

use phrase::{Phrase, Root};
use readings::Readings;

use crate::error::Origin;
use crate::graph::{Graph, PerNode};

/// The shell functions that run one command. `Action::add_command` generates calls to them, so a
/// front end that uses that method must add them to `Translation::prologue`. A very long command is
/// run with `eval` in a subshell, because it cannot be passed to `/bin/sh` as an argument.
pub const RUNNERS: &str = r#"mamfrom_silently() { if [ ${#1} -lt 30000 ]; then /bin/sh -c "$1"; else (eval "shift; $1"); fi; }
mamfrom_run() { printf '%s\n' "$1"; mamfrom_silently "$1"; }
"#;

/// Everything that is needed to write the Mamfile for one makefile.
pub struct Translation {
    pub graph: Graph,
    pub readings: Readings,
    /// The folders that the Mamfile refers to through a variable instead of a fixed path. The longest
    /// path comes first.
    pub roots: Vec<Root>,
    /// Shell code that runs at the start of every action, after the makefile's assignments. The
    /// code can call `mamfrom_is_given NAME` to test whether the command line has set a variable.
    pub prologue: Vec<u8>,
    pub actions: PerNode<Action>,
}

#[derive(Clone, Default)]
pub struct Action {
    /// The shell code. Its lines must be short, and must not depend on leading whitespace, which
    /// MAM removes.
    pub code: Vec<u8>,
    /// Whether the action runs in every build and tests for itself whether the target is out of
    /// date. Dependents then use the mtime that the target's file has after the action.
    pub is_always_run: bool,
}

impl Translation {
    pub fn new(graph: Graph, mut readings: Readings) -> Translation {
        let roots = readings.roots();
        readings.follow_frozen_variables(&roots);
        readings.merge_assignments();
        for node in &graph.nodes {
            let name = Phrase::of(&node.name).rooted(&roots);
            if name.is_absolute()
                && let Some(origin) = &node.origin
            {
                readings.warn(origin, "an absolute path is frozen in the names of files");
            }
        }
        let actions = graph.per_node(Action::default());
        Translation { graph, readings, roots, prologue: Vec::new(), actions }
    }

    /// When a recipe fails, MAM may remove a target that the original make would keep. Returns a
    /// single warning for all such targets, or `None` if there are none.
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
    /// Appends code that runs `command` in a shell of its own.
    pub fn add_command(&mut self, command: &Phrase, is_silent: bool, may_fail: bool) {
        let run = if is_silent { "mamfrom_silently " } else { "mamfrom_run " };
        let end = if may_fail { " || :\n" } else { " || exit\n" };
        self.code.extend([run.as_bytes(), &command.word(), end.as_bytes()].concat());
    }
}
