//! The viewpath. `VPATH` names a build tree and one or more source trees. A file that is missing in
//! the build tree is looked for in the source trees. Its name in an action is then replaced with the
//! path at which it was found.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use bstr::ByteSlice;
use mamake_common::files::same_file;
use mamake_common::mtime::mtime_of;
use mamake_common::text;

use super::rules::Rules;
use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;
use crate::system::quoting::Quoting;

#[derive(Debug)]
struct View {
    /// An element of `VPATH`, with a `/` after it.
    root: Vec<u8>,
    /// The folder below `root` that corresponds to the working directory.
    here: Vec<u8>,
}

/// The trees that `VPATH` names, which are called views. The first view is the build tree, and the
/// others are the source trees in search order. There are no views if `VPATH` is not set.
#[derive(Debug, Default)]
pub struct Viewpath {
    views: Vec<View>,
}

#[derive(Debug)]
pub struct Found {
    pub modified: SystemTime,
    /// The path of the file, if that is not the name that was asked for.
    pub elsewhere: Option<Box<[u8]>>,
}

impl Viewpath {
    pub fn new(vpath: &[u8], working_directory: &[u8]) -> Result<Viewpath> {
        let top = text::split_at_first(vpath, |byte| byte == b':').0;
        let offset = offset_below(top, working_directory)?;
        let views = vpath
            .split_str(":")
            .map(|root| View { root: [root, b"/"].concat(), here: [root, b"/", offset].concat() });
        Ok(Viewpath { views: views.collect() })
    }

    /// `viewpath.find`: looks for a file under its own name, and then in each source tree.
    pub fn find(&self, name: &[u8]) -> Option<Found> {
        if let Some(found) = find_here(name) {
            return Some(found);
        }
        if !name.starts_with(b"/") {
            return self.sources().find_map(|folder| find_elsewhere([folder, b"/", name].concat()));
        }
        // `viewpath.absolute`: if the path is inside one tree of `VPATH`, look for the same relative
        // path in each tree that comes later in `VPATH`.
        let mut views = self.views.iter();
        let relative = views.find_map(|view| name.strip_prefix(view.root.as_slice()))?;
        views.find_map(|later| find_elsewhere([&later.root, relative].concat()))
    }

    /// Takes a canonical path in the build tree, and returns the same path with the tree's root spelled
    /// as in the first element of `VPATH`. The spellings differ if that element contains symbolic links.
    pub fn respell(&self, path: &[u8]) -> Option<Vec<u8>> {
        let root = &self.views.first()?.root;
        let real_root = fs::canonicalize(text::path(root)).ok()?;
        Some([root, text::below(real_root.as_os_str().as_bytes(), path)?].concat())
    }

    /// Appends the shell code `code` to `output`, with two changes. The name of each source file is
    /// replaced by its path. Each `-I` option with a relative folder is repeated for every source
    /// folder.
    pub fn rewrite(&self, mut code: &[u8], rules: &Rules, output: &mut Vec<u8>) -> Result<()> {
        let start = output.len();
        let mut quoting = Quoting::starting_at(start);
        while !self.views.is_empty() && !code.is_empty() {
            let (separators, from_word) = text::split_at_first(code, |byte| !separates_words(byte));
            let (word, rest) = text::split_at_first(from_word, separates_words);
            output.extend_from_slice(separators);
            code = rest;
            if rest.starts_with(b"=") {
                // A word before `=` is the name of a variable or an option, not of a file.
                output.extend_from_slice(word);
            } else if let Some(path) = rules.source_path(word) {
                // `viewpath.replace`: the name of a source file becomes the path where it was found.
                quoting.append(path, output);
            } else if word == b"-I" && rest.first().copied().is_some_and(text::is_blank) {
                // `viewpath.include-forms`: the folder of `-I` may also be a separate word, as in
                // `-I dir`.
                let from_folder = text::trim_start(rest);
                let (folder, rest) = text::split_at_first(from_folder, text::is_blank);
                let flag = &from_word[..from_word.len() - from_folder.len()];
                self.repeat_include(flag, folder, &mut quoting, output);
                code = rest;
            } else if let Some(folder) = word.strip_prefix(b"-I") {
                self.repeat_include(b"-I", folder, &mut quoting, output);
            } else {
                output.extend_from_slice(word);
            }
            Limit::Action.check(output.len() - start)?;
        }
        output.extend_from_slice(code);
        Ok(())
    }

    /// `viewpath.include-flags`: appends `flag` and `folder`. If `folder` is relative, appends the same
    /// option for each source folder too.
    fn repeat_include(
        &self,
        flag: &[u8],
        folder: &[u8],
        quoting: &mut Quoting,
        output: &mut Vec<u8>,
    ) {
        output.extend([flag, folder].concat());
        if folder.is_empty() || folder.starts_with(b"/") {
            return;
        }
        for source in self.sources() {
            output.extend([b" ", flag].concat());
            quoting.append(source, output);
            if folder != b"." {
                output.extend([b"/", folder].concat());
            }
        }
    }

    /// Returns the source folders: the counterpart of the working directory in each source tree.
    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.views.iter().skip(1).map(|view| view.here.as_slice())
    }
}

fn separates_words(byte: u8) -> bool {
    text::is_blank(byte) || matches!(byte, b';' | b'(' | b')' | b'`' | b'|' | b'&' | b'=')
}

/// `viewpath.offset`: returns the path from `top` down to the working directory, or `.` if they are
/// the same. `viewpath.bad-top`: `top` must exist and contain the working directory.
fn offset_below<'a>(top: &[u8], working_directory: &'a [u8]) -> Result<&'a [u8]> {
    if mtime_of(top).is_none() {
        return Err(Cause::TopViewMissing.about(top).into());
    }
    let is_top = |folder: &[u8]| same_file(text::path(folder), text::path(top));
    if is_top(working_directory) {
        return Ok(b".");
    }
    working_directory
        .rfind_iter("/")
        .map(|slash| working_directory.split_at(slash + 1))
        .find(|(above, _)| is_top(above))
        .map(|(_, offset)| offset)
        .ok_or_else(|| Cause::OutsideTopView.about(top).into())
}

/// Looks for a rule's file at `path`, an alternative to the rule's own name, such as a path in a source
/// tree. The result records the path at which the file was found.
fn find_elsewhere(path: Vec<u8>) -> Option<Found> {
    let found = find_here(&path)?;
    Some(Found { elsewhere: found.elsewhere.or(Some(path.into())), ..found })
}

/// Looks for a file without the viewpath. `ages.exe`: if NAME is missing, `NAME.exe` is used instead.
pub fn find_here(name: &[u8]) -> Option<Found> {
    if let Some(modified) = mtime_of(name) {
        return Some(Found { modified, elsewhere: None });
    }
    let program = [name, b".exe"].concat();
    Some(Found { modified: mtime_of(&program)?, elsewhere: Some(program.into()) })
}
