//! The command `mamtest build`, which builds a tree in a copy that is kept between builds.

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

/// The most warnings about obsolete syntax that one run of `mamake` may print. Without a limit, an
/// old Mamfile would get a warning for nearly every rule.
const MAX_WARNINGS_FOR_EACH_RUN: usize = 5;

#[derive(Args, Debug)]
pub struct BuildArgs {
    /// The tree to build. It is copied, and never changed
    dir: PathBuf,
    /// The folder in which to keep the copy and its outputs. A later build there runs only the
    /// actions that are due
    out: PathBuf,
    #[command(flatten)]
    tree: TreeOptions,
    /// The executable to build with [default: reference]
    #[arg(long = "impl", value_name = "EXE")]
    implementation: Option<PathBuf>,
    /// Explain why each action is due
    #[arg(long)]
    why: bool,
    /// Do not build, but show which actions would run again if this file in DIR changed; may be
    /// repeated
    #[arg(long, value_name = "FILE")]
    what_if: Vec<PathBuf>,
    /// Do not build, but print a Graphviz graph of each Mamfile's rules. With TARGET, print only the
    /// rules that TARGET needs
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
            // Make `%{?}` follow the clause `variables.newer`, so that it lists every prerequisite
            // with an action that is newer than the target. Otherwise `%{?}` lists only the
            // prerequisites made in the current run, and a resumed build would leave outdated members
            // in an archive.
            tree_copy.adopted_clauses.push(bootstrap::NEWER_LIST_CLAUSE);
        }
        let variables = self.variables(&tree_copy)?;
        let shows_output = self.graph.is_none();
        let additions = || CommandAdditions {
            variables: variables.clone(),
            shows_output,
            is_dry,
            ..CommandAdditions::default()
        };
        let built = build_dir.build(&tree_copy, &implementation, additions)?;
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

    /// Returns the reference's options as environment variables. A build script such as `bin/package`
    /// passes variables on to the reference, but not long options.
    fn variables(&self, tree_copy: &TreeCopy) -> Result<Vec<(&'static str, OsString)>> {
        let is_too_old = bootstrap::predates_syntax_warnings(&tree_copy.original);
        let max_warnings = if is_too_old { 0 } else { MAX_WARNINGS_FOR_EACH_RUN };
        let mut variables = vec![(MAX_WARNINGS_VARIABLE, max_warnings.to_string().into())];
        if self.why {
            variables.push(("MAMAKE_WHY", "1".into()));
        }
        if let Some(target) = &self.graph {
            variables.push(("MAMAKE_MODE", "graphs".into()));
            variables.push(("MAMAKE_GRAPH", target.clone().unwrap_or_default()));
        }
        let files = self.what_if.iter().map(|file| in_copy(file, tree_copy).map(OsString::from));
        let files: Vec<OsString> = files.collect::<Result<_>>()?;
        if !files.is_empty() {
            variables.push(("MAMAKE_WHAT_IF", files.join("\n".as_ref())));
        }
        Ok(variables)
    }
}

/// Returns the path that `file` has in the copy. A relative `file` is looked up in the tree, then in
/// the copy, and then in the current folder.
fn in_copy(file: &Path, tree_copy: &TreeCopy) -> Result<PathBuf> {
    let tops = [&tree_copy.original, &tree_copy.root];
    let full_paths = tops.iter().map(|top| top.join(file)).chain(path::absolute(file));
    let below_top = |real: PathBuf| {
        tops.iter().rev().find_map(|top| Some(tree_copy.root.join(real.strip_prefix(top).ok()?)))
    };
    let found =
        full_paths.filter_map(|full_path| full_path.canonicalize().ok()).find_map(below_top);
    found.with_context(|| {
        format!("{} is not a file in {}", text::path(file), text::path(tree_copy.dir))
    })
}

/// Extracts the graphs from the output of the build command, and prints only those.
fn print_graphs(built: &Built, target: Option<&OsString>) -> Result<()> {
    let output = built.output();
    let mut graphs = Vec::new();
    let mut is_inside = false;
    for line in output.lines_with_terminator() {
        if line == b"digraph Mamfile {\n" {
            is_inside = true;
        }
        if is_inside {
            graphs.extend_from_slice(line);
        }
        if line == b"}\n" {
            is_inside = false;
        }
    }
    if !built.succeeded() {
        progress::say(&built.last_lines());
    } else if let Some(target) = target {
        ensure!(!graphs.is_empty(), "no Mamfile has a rule {}", text::path(target));
    }
    print(&graphs)
}
