//! `VPATH` finds files in the source folders behind the build folder, and points actions at them:
//! `viewpath.views`, `viewpath.offset`, `viewpath.bad-top`, `viewpath.find`, `viewpath.absolute`,
//! `viewpath.replace`, `viewpath.any-source`, `viewpath.include-flags`, `viewpath.include-forms`
//! and `ages.exe`.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use bstr::ByteSlice;

use super::rules::Rules;
use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;
use crate::system::files::{age_of, same_file};
use crate::system::quoting::Quoting;
use crate::text;

#[derive(Debug)]
struct View {
    /// An element of `VPATH`, with a `/` after it.
    root: Vec<u8>,
    /// The folder below `root` that corresponds to the working directory.
    here: Vec<u8>,
}

/// The first view is the build tree; the others are searched in order. Empty without `VPATH`.
#[derive(Debug, Default)]
pub struct Viewpath {
    views: Vec<View>,
}

#[derive(Debug)]
pub struct Found {
    pub modified: SystemTime,
    /// The file's path, if that is not the name asked for.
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

    pub fn find(&self, name: &[u8]) -> Option<Found> {
        let in_view = |path: Vec<u8>| {
            let found = find_here(&path)?;
            Some(Found { elsewhere: found.elsewhere.or(Some(path.into())), ..found })
        };
        find_here(name).or_else(|| {
            if name.starts_with(b"/") {
                let mut views = self.views.iter();
                let relative = views.find_map(|view| name.strip_prefix(view.root.as_slice()))?;
                views.find_map(|view| in_view([&view.root, relative].concat()))
            } else {
                self.sources().find_map(|folder| in_view([folder, b"/", name].concat()))
            }
        })
    }

    /// A path without links that lies in the build tree, as `VPATH` spells that tree.
    pub fn respell(&self, path: &[u8]) -> Option<Vec<u8>> {
        let root = &self.views.first()?.root;
        let real_root = fs::canonicalize(text::path(root)).ok()?;
        Some([root, text::below(real_root.as_os_str().as_bytes(), path)?].concat())
    }

    /// Appends `code` to `output`, with the names of source files replaced by their paths,
    /// and each relative `-I` repeated for every source folder.
    pub fn rewrite(&self, mut code: &[u8], rules: &Rules, output: &mut Vec<u8>) -> Result<()> {
        let start = output.len();
        let mut quoting = Quoting::starting_at(start);
        while !self.views.is_empty() && !code.is_empty() {
            let (separators, from_word) = text::split_at_first(code, |byte| !separates_words(byte));
            let (word, rest) = text::split_at_first(from_word, separates_words);
            output.extend_from_slice(separators);
            code = rest;
            if rest.starts_with(b"=") {
                output.extend_from_slice(word);
            } else if let Some(path) = rules.source_path(word) {
                quoting.append(path, output);
            } else if word == b"-I" && rest.first().copied().is_some_and(text::is_blank) {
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

    pub fn sources(&self) -> impl Iterator<Item = &[u8]> {
        self.views.iter().skip(1).map(|view| view.here.as_slice())
    }
}

fn separates_words(byte: u8) -> bool {
    text::is_blank(byte) || matches!(byte, b';' | b'(' | b')' | b'`' | b'|' | b'&' | b'=')
}

/// The path from `top` down to the working directory, or `.` if they are the same.
fn offset_below<'a>(top: &[u8], working_directory: &'a [u8]) -> Result<&'a [u8]> {
    if age_of(top).is_none() {
        return Err(Cause::TopViewMissing.about(top).into());
    }
    let is_top = |folder: &[u8]| same_file(text::path(folder), text::path(top));
    if is_top(working_directory) {
        return Ok(b".");
    }
    working_directory
        .rfind_iter("/")
        .map(|slash| working_directory.split_at(slash + 1))
        .find_map(|(above, offset)| is_top(above).then_some(offset))
        .ok_or_else(|| Cause::OutsideTopView.about(top).into())
}

/// Finds `name`, or else `name.exe`, without the viewpath.
pub fn find_here(name: &[u8]) -> Option<Found> {
    if let Some(modified) = age_of(name) {
        return Some(Found { modified, elsewhere: None });
    }
    let program = [name, b".exe"].concat();
    Some(Found { modified: age_of(&program)?, elsewhere: Some(program.into()) })
}
