//! The option `-r`, which runs the program again in each leaf: a folder that matches a pattern and
//! has a Mamfile. Libraries are made before the leaves that use them.

use std::collections::{BTreeSet, HashMap};

use bstr::ByteSlice;
use mamake_common::text;

use super::build::Build;
use super::input::Source;
use super::options::{DEFAULT_MAMFILE, Execution};
use super::shell;
use crate::diagnostic::{Cause, Result};

/// The leaves of a recursive run. The rest of this module refers to a leaf by its index in `folders`.
struct Leaves {
    /// The paths of the leaves, in byte order.
    folders: Vec<Vec<u8>>,
    /// The leaves by the last component of their paths. If two leaves have the same last component,
    /// the map holds the leaf that comes later in `folders`.
    by_name: HashMap<Vec<u8>, usize>,
}

impl Leaves {
    fn named(&self, target: &[u8]) -> Option<usize> {
        let by_path = || self.folders.iter().position(|folder| folder == target);
        self.by_name.get(target).copied().or_else(by_path)
    }
}

pub fn make_leaves(build: &mut Build, pattern: &[u8]) -> Result<()> {
    let leaves = find_leaves(build, pattern)?;
    let mut arguments = build.options.handed_down.clone();
    let mut wanted = Vec::new();
    // `recursion.targets`: a target that names a leaf selects it. Other targets are passed to each leaf.
    for target in &build.options.targets {
        match leaves.named(target) {
            Some(leaf) => wanted.push(leaf),
            None => arguments.push(text::shell_word(target)),
        }
    }
    if wanted.is_empty() {
        wanted.extend(0..leaves.folders.len());
    }
    let arguments = arguments.join(&b' ');

    // `recursion.init`: the leaves named `INIT...` are made before all others.
    let is_initializer = |folder: &Vec<u8>| last_part(folder).starts_with(b"INIT");
    for folder in leaves.folders.iter().filter(|folder| is_initializer(folder)) {
        make_leaf(build, folder, &arguments)?;
    }
    let made = leaves.folders.iter().map(is_initializer).collect();
    for leaf in libraries_first(build, &leaves, wanted, made)? {
        make_leaf(build, &leaves.folders[leaf], &arguments)?;
    }
    build.jobs.check_signals()
}

/// `recursion.leaves`: returns the folders that match `pattern` and have a Mamfile.
fn find_leaves(build: &mut Build, pattern: &[u8]) -> Result<Leaves> {
    // The pattern is passed to the shell as a parameter. The shell splits it into words and matches
    // them with file names, but never runs it as code.
    let mut launch = shell::list_words(b"$1");
    launch.command.arg(text::path(pattern));
    let listing = build.jobs.output_of(launch)?;
    let listing = listing.ok_or_else(|| Cause::NoLeafMatches.about(pattern))?;
    let names: BTreeSet<&[u8]> = listing.split_str("\0").filter(|name| !name.is_empty()).collect();
    let mut folders = Vec::new();
    for name in names {
        // `recursion.no-match`: the shell leaves a pattern unchanged if it matches nothing. So a name
        // that does not exist is a pattern without a match.
        if text::path(name).symlink_metadata().is_err() {
            build.console.warning(&Cause::NoLeafMatches.about(name));
        } else if build.viewpath.find(&mamfile_in(name)).is_some() {
            folders.push(name.to_vec());
        }
    }
    let by_name = folders.iter().map(|folder| last_part(folder).to_vec()).zip(0..).collect();
    Ok(Leaves { folders, by_name })
}

/// `recursion.order`: returns the `wanted` leaves and the leaves of the libraries that they bind.
/// Each leaf comes after its libraries. A leaf is left out if its entry in `seen` is already true.
///
/// This is a depth-first search with its own stack, so that a long chain cannot overflow the call stack.
fn libraries_first(
    build: &Build,
    leaves: &Leaves,
    mut wanted: Vec<usize>,
    mut seen: Vec<bool>,
) -> Result<Vec<usize>> {
    let mut order = Vec::new();
    // Each entry of this stack holds a leaf and those of its libraries that have not been visited yet.
    // The search continues with a library from the top entry, or with a leaf from `wanted` if the stack
    // is empty.
    let mut waiting: Vec<(usize, Vec<usize>)> = Vec::new();
    wanted.reverse();
    loop {
        let to_visit = waiting.last_mut().map_or(&mut wanted, |(_, libraries)| libraries);
        if let Some(leaf) = to_visit.pop() {
            // `recursion.cycle`: no leaf is visited twice, so the dependency that closes a cycle is
            // ignored.
            if !seen[leaf] {
                seen[leaf] = true;
                waiting.push((leaf, libraries_bound(build, leaves, leaf)?));
            }
        } else if let Some((leaf, _)) = waiting.pop() {
            order.push(leaf);
        } else {
            return Ok(order);
        }
    }
}

/// `recursion.scan`: reads the Mamfile of `leaf`, and returns the leaves that its `bind` lines name.
/// The lines are not expanded.
fn libraries_bound(build: &Build, leaves: &Leaves, leaf: usize) -> Result<Vec<usize>> {
    let mut libraries = Vec::new();
    let mut source = Source::find(&mamfile_in(&leaves.folders[leaf]), &build.viewpath)?;
    let mut line = Vec::new();
    while let Some(source) = &mut source
        && source.read_line(&mut line)?
    {
        if let (b"bind", rest) = text::split_word(text::trim_start(&line))
            && let Some(name) = text::split_word(rest).0.strip_prefix(b"-l")
            && let Some(library) = leaves.by_name.get(&[b"lib", name].concat())
            && !libraries.contains(library)
        {
            libraries.push(*library);
        }
    }
    Ok(libraries)
}

/// `recursion.command`: runs the program for one leaf, or under `-N` prints that command.
fn make_leaf(build: &mut Build, folder: &[u8], arguments: &[u8]) -> Result<()> {
    announce(build, folder, arguments);
    // `recursion.program`: `%{MAMAKE}`, the path of this program, is not made absolute. A relative path
    // may therefore fail after `-C` has changed the folder.
    let program = build.variables.get(b"MAMAKE").unwrap_or_default();
    // `recursion.debug-prefix`: the shell expands `$MAMAKE_DEBUG_PREFIX` from the environment.
    // `recursion.quoting`: the leaf's name is quoted as needed.
    let words = [b"$MAMAKE_DEBUG_PREFIX", program, b"-C", &text::shell_word(folder), arguments];
    let code = words.join(&b' ');
    if build.options.execution == Execution::Nothing {
        return build.console.print([code.as_slice(), b"\n"].concat().as_slice());
    }
    let launch = build.launch(&[shell::prelude(build.dialect, true), code].concat())?;
    match build.jobs.run(launch)? {
        0 => Ok(()),
        // `recursion.failure`: a leaf that fails is handled like a failed action.
        status => build.action_failed(folder, status).map(drop),
    }
}

/// `recursion.announce`: writes `# ... making PATH ...` to standard error before a leaf is built.
/// `options.explain`: with `-e`, the line `# reason: recursion` follows.
fn announce(build: &Build, folder: &[u8], arguments: &[u8]) {
    let path = [build.variables.get(b"PWD").unwrap_or_default(), b"/", folder].concat();
    let root = build.variables.non_empty("INSTALLROOT");
    let shown = root.and_then(|root| text::below(root, &path)).unwrap_or(&path);
    let verb = if arguments == b"test" { "testing" } else { "making" };
    let reason = if build.explains_actions() { "# reason: recursion\n" } else { "" };
    build.console.print_to_stderr(&[
        b"\n# ... ",
        verb.as_bytes(),
        b" ",
        shown,
        b" ...\n",
        reason.as_bytes(),
    ]);
}

fn mamfile_in(folder: &[u8]) -> Vec<u8> {
    [folder, b"/", DEFAULT_MAMFILE].concat()
}

fn last_part(folder: &[u8]) -> &[u8] {
    folder.rsplit_str("/").find(|part| !part.is_empty()).unwrap_or_default()
}
