//! `mamtest build`

use std::ffi::OsString;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;
use clap::Args;
use mamake::internals::MAX_WARNINGS_VARIABLE;

use crate::commands::output::{Conclusion, print};
use crate::extras::build_dir::BuildDir;
use crate::support::implementation::Implementation;
use crate::support::{progress, text};
use crate::trees::bootstrap;
use crate::trees::tree_copy::{Built, CommandAdditions, TreeCopy, TreeOptions};

/// An old Mamfile earns a warning about obsolete syntax for nearly every rule.
const MAX_WARNINGS_FOR_EACH_RUN: usize = 5;

#[derive(Args, Debug)]
pub struct BuildArgs {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    /// The folder for the copy and its products. A later build in it does only what is due
    out: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// The executable to build with [default: reference]
    #[arg(long = "impl", value_name = "EXE")]
    implementation: Option<PathBuf>,
    /// Say why each action is due
    #[arg(long)]
    why: bool,
    /// Only show what a change to this file of DIR would rerun; may be repeated
    #[arg(long, value_name = "FILE")]
    what_if: Vec<PathBuf>,
    /// Only print each Mamfile's rules for Graphviz, or those that TARGET needs
    #[arg(long, value_name = "TARGET", conflicts_with_all = ["why", "what_if"])]
    graph: Option<Option<OsString>>,
}

impl BuildArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let implementation = Implementation::named(self.implementation.as_deref())?;
        let is_dry = self.graph.is_some() || !self.what_if.is_empty();
        ensure!(
            implementation.is_reference() || !(is_dry || self.why),
            "only the reference knows --why, --what-if and --graph: leave out --impl"
        );
        let mut tree_copy = TreeCopy::new(&self.dir, &self.tree)?;
        let mut build_dir = BuildDir::open(&self.out, &tree_copy.original)?;
        tree_copy.root = build_dir.path.clone();
        if implementation.is_reference() {
            // Without this clause, a resumed build would leave old members in an archive.
            tree_copy.adopted_clauses.push(bootstrap::NEWER_LIST_CLAUSE);
        }
        let (variables, shows_output) = (self.variables(&tree_copy)?, self.graph.is_none());
        let extras = || CommandAdditions {
            variables: variables.clone(),
            shows_output,
            is_dry,
            ..CommandAdditions::default()
        };
        let built = build_dir.build(&tree_copy, &implementation, extras)?;
        if let Some(target) = &self.graph {
            print_graphs(&built, target.as_ref())?;
        }
        progress::say(&format!(
            "\nThe {} in {} {}, after {} of {}.",
            if is_dry { "dry run" } else { "build" },
            text::path(&self.out),
            built.ending(),
            text::counted(built.invocations, "invocation"),
            implementation.label
        ));
        Ok(Conclusion::difference_if(!built.succeeded()))
    }

    /// The reference's options, in the form that passes a script such as `bin/package`.
    fn variables(&self, tree_copy: &TreeCopy) -> Result<Vec<(&'static str, OsString)>> {
        let is_too_old = bootstrap::predates_syntax_warnings(&tree_copy.original);
        let max_warnings = if is_too_old { 0 } else { MAX_WARNINGS_FOR_EACH_RUN };
        let mut variables = vec![(MAX_WARNINGS_VARIABLE, max_warnings.to_string().into())];
        variables.extend(self.why.then(|| ("MAMAKE_WHY", "1".into())));
        if let Some(target) = &self.graph {
            variables.push(("MAMAKE_MODE", "graphs".into()));
            variables.push(("MAMAKE_GRAPH", target.clone().unwrap_or_default()));
        }
        let files = self.what_if.iter().map(|file| in_copy(file, tree_copy).map(OsString::from));
        let files: Vec<OsString> = files.collect::<Result<_>>()?;
        variables
            .extend((!files.is_empty()).then(|| ("MAMAKE_WHAT_IF", files.join("\n".as_ref()))));
        Ok(variables)
    }
}

/// `file` is named from the top of the tree or of its copy, or else from here.
fn in_copy(file: &Path, tree_copy: &TreeCopy) -> Result<PathBuf> {
    let tops = [&tree_copy.original, &tree_copy.root];
    let full_paths = tops.iter().map(|top| top.join(file)).chain(path::absolute(file));
    let below_top = |real: PathBuf| {
        tops.iter().rev().find_map(|top| Some(tree_copy.root.join(real.strip_prefix(top).ok()?)))
    };
    let found =
        full_paths.filter_map(|full_path| full_path.canonicalize().ok()).find_map(below_top);
    found.with_context(|| {
        format!("{} is no file of {}", text::path(file), text::path(tree_copy.dir))
    })
}

/// Without all else that the build command has printed.
fn print_graphs(built: &Built, target: Option<&OsString>) -> Result<()> {
    let (output, mut graphs, mut is_inside) = (built.output(), Vec::new(), false);
    for line in output.lines_with_terminator() {
        is_inside |= line == b"digraph Mamfile {\n";
        graphs.extend(line.iter().filter(|_| is_inside));
        is_inside &= line != b"}\n";
    }
    if !built.succeeded() {
        progress::say(&built.last_lines());
    } else if let Some(target) = target {
        ensure!(!graphs.is_empty(), "no Mamfile has a rule {}", text::path(target));
    }
    print(&graphs)
}
