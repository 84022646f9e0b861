//! What a reader hands over for a Mamfile that is to be kept.

use std::env;
use std::os::unix::ffi::OsStringExt;

use crate::fault::Origin;
use crate::graph::{Graph, Making};
use crate::shell::{Phrase, Roots, is_name};

/// For the prologue of a make whose recipes are made of `command_line`.
pub const RUNNERS: &str = r#"silently() { /bin/sh -c "$1"; }; run() { printf '%s\n' "$1"; silently "$1"; }
"#;

pub struct Kept {
    pub graph: Graph,
    /// In their order. An operand `NAME=VALUE` overrides each.
    pub assignments: Vec<(Vec<u8>, Phrase)>,
    /// Shell code for the start of every action, after the assignments.
    /// There `$given` has the name of each operand `NAME=VALUE`, between blanks.
    pub prologue: Vec<u8>,
    /// The shell code of each node, in short lines of which none begins with a blank that matters.
    pub recipes: Vec<Vec<u8>>,
    pub roots: Box<Roots>,
    pub warnings: Vec<(Origin, String)>,
}

/// The working directory, and those of `variables` that are absolute paths.
pub fn roots(variables: impl Iterator<Item = (Vec<u8>, Vec<u8>)>) -> Box<Roots> {
    let here = [env::current_dir().ok().map(Into::into), env::var_os("PWD")];
    let here = here.into_iter().flatten().map(|folder| (b"PWD".to_vec(), folder.into_vec()));
    let all = variables.chain(here).filter(|(name, value)| is_name(name) && is_folder(value));
    let mut roots: Vec<(Vec<u8>, Vec<u8>)> = all.map(|(name, value)| (value, name)).collect();
    roots.sort_by_key(|(path, _)| std::cmp::Reverse(path.len()));
    roots.into()
}

pub fn is_folder(value: &[u8]) -> bool {
    value.len() > 1 && value.starts_with(b"/") && !value.contains(&b':')
}

/// Runs `command` in a shell of its own.
pub fn command_line(command: &Phrase, is_silent: bool, may_fail: bool) -> Vec<u8> {
    let run = if is_silent { "silently " } else { "run " };
    let end = if may_fail { " || :\n" } else { " || exit\n" };
    [run.as_bytes(), &command.word(), end.as_bytes()].concat()
}

/// One warning for all the targets that their make would keep, and MAM does not.
pub fn warning_of_removal(graph: &Graph) -> Option<(Origin, String)> {
    let made = graph.nodes.iter().filter(|node| matches!(node.making, Making::Recipe(_)));
    let mut kept = made.filter(|node| !node.is_virtual && !node.is_deleted_on_failure);
    let origin = kept.next()?.origin.clone()?;
    let others = match kept.count() {
        0 => String::new(),
        count => format!(", and for {count} more"),
    };
    Some((
        origin,
        format!(
            "MAM removes the target of a recipe that fails, which this make would keep: for this rule{others}"
        ),
    ))
}
