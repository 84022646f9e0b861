//! Chooses the name of a file or a rule for a line that `mamtest deps` suggests adding to a Mamfile.
//! The name must be valid wherever the tree is built.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake_common::text::path;

use super::mamfiles::{Mamfiles, is_plain_text};
use crate::extras::deps::analysis::Analysis;
use crate::extras::deps::build_log::{FileId, RuleId};
use crate::trees::copy::OUTSIDE;

/// The reason why `mamtest deps` cannot suggest an edit for a problem that it has found.
pub type Obstacle = &'static str;

pub struct Speller<'a> {
    mamfiles: &'a Mamfiles,
    copy: &'a Path,
    /// The root variables (`INSTALLROOT`, `PACKAGEROOT`) that the Mamfiles already mention. Added lines
    /// use only these, because a variable that no Mamfile mentions may be unset when the tree is built.
    roots: Vec<&'static str>,
}

impl<'a> Speller<'a> {
    pub fn new(mamfiles: &'a Mamfiles, copy: &'a Path) -> Speller<'a> {
        let roots =
            ["INSTALLROOT", "PACKAGEROOT"].into_iter().filter(|root| mamfiles.mention(root));
        Speller { mamfiles, copy, roots: roots.collect() }
    }

    /// Returns the name by which a `prev` line can refer to `rule`. With `as_written`, it prefers the
    /// name as the Mamfile spells it, such as `%{DIR}/a.h`. It does not do so if that spelling would
    /// mean something else on another line, as with `%{@}` or in a loop that repeats the rule.
    pub fn rule(
        &self,
        analysis: &Analysis,
        rule: RuleId,
        as_written: bool,
    ) -> Result<String, Obstacle> {
        let name = analysis.run.name(rule);
        let block = analysis.run.block(rule).filter(|block| self.mamfiles.rounds(block).len() == 1);
        let written = block.and_then(|block| self.mamfiles.written_name(block)).filter(|written| {
            as_written
                && written.matches('{').count() == written.matches('}').count()
                && !has_automatic_variable(written.as_bytes())
        });
        match (written, self.below_root(analysis, path(name))) {
            (Some(written), _) => Ok(written.to_owned()),
            (None, Some(rooted)) => rooted,
            _ if path(name).starts_with(self.copy) => {
                Err("the name of the rule that it needs depends on where the tree lies")
            }
            _ => spellable_name(name),
        }
    }

    /// Returns the name for a new rule that declares `file`. With `avoids_viewpath`, `./` is inserted
    /// before the file name, as in `src/./a.h`. When a source is found through the viewpath, `mamake`
    /// replaces its name in actions with its path. The name with `./` occurs in no action, so the new
    /// rule does not change any action's text.
    pub fn source(
        &self,
        analysis: &Analysis,
        file: FileId,
        avoids_viewpath: bool,
    ) -> Result<String, Obstacle> {
        let homes = &analysis.run.homes;
        let path = &analysis.build_log.files[file];
        if path.starts_with(self.copy.join(OUTSIDE)) {
            return Err("the file lies outside the tree, behind a link");
        }
        let in_view = homes.iter().find_map(|home| path.strip_prefix(home).ok());
        let rooted = self.below_root(analysis, path);
        // `INSTALLROOT` may lie inside a source folder, at a path that differs between machines. So
        // name an installed file with `%{INSTALLROOT}`, and not relative to the source folder.
        let mut roots = analysis.run.roots.iter();
        let is_installed =
            roots.any(|(name, root)| *name == "INSTALLROOT" && path.starts_with(root));
        let mut name = match (in_view, rooted) {
            (Some(_), Some(rooted)) if is_installed && !path.starts_with(&homes[0]) => rooted?,
            (Some(name), _) => spellable_name(name.as_os_str().as_encoded_bytes())?,
            (None, Some(rooted)) => rooted?,
            (None, None) => {
                spellable_name(relative_path(&homes[0], path).as_os_str().as_encoded_bytes())?
            }
        };
        // Declaring a name twice is an error. So if the Mamfile already has a rule for this file or
        // name, insert `./`, which gives the new rule a different name for the same file.
        if avoids_viewpath
            || analysis.rules_of.contains_key(&file)
            || analysis.run.rules.contains_key(name.as_bytes())
        {
            name.insert_str(name.rfind('/').map_or(0, |slash| slash + 1), "./");
        }
        Ok(name)
    }

    /// Returns `file` in the form `%{INSTALLROOT}/...` or `%{PACKAGEROOT}/...`. Only a variable that
    /// the Mamfiles already mention is used. Returns `None` if `file` lies below no such variable's
    /// folder.
    fn below_root(&self, analysis: &Analysis, file: &Path) -> Option<Result<String, Obstacle>> {
        let mut roots =
            analysis.run.roots.iter().filter(|(variable, _)| self.roots.contains(variable));
        roots.find_map(|(variable, root)| {
            let rest = file
                .as_os_str()
                .as_encoded_bytes()
                .strip_prefix(root.as_os_str().as_encoded_bytes())?;
            let with_variable =
                |rest: String| format!("{}{{{variable}}}{rest}", self.mamfiles.sigil);
            if !rest.starts_with(b"/") {
                return None;
            }
            Some(spellable_name(rest).map(with_variable))
        })
    }
}

fn has_automatic_variable(line: &[u8]) -> bool {
    line.contains_str("{@") || lists_prerequisites(line)
}

/// Whether `line` uses `%{<}`, `%{^}` or `%{?}`, whose values depend on the block's prerequisites.
pub fn lists_prerequisites(line: &[u8]) -> bool {
    ["{<", "{^", "{?"].iter().any(|start| line.contains_str(start))
}

fn relative_path(folder: &Path, file: &Path) -> PathBuf {
    let mut ways_up = folder.ancestors().enumerate();
    let way = ways_up.find_map(|(up, top)| {
        Some(Path::new(&"../".repeat(up)).join(file.strip_prefix(top).ok()?))
    });
    way.unwrap_or_else(|| file.to_owned())
}

/// Returns `name` as text, or the reason why it cannot be written in a Mamfile.
pub fn spellable_name(name: &[u8]) -> Result<String, Obstacle> {
    if name.iter().any(u8::is_ascii_whitespace) {
        Err("MAM cannot spell a name with a blank or a newline")
    } else if name.contains_str("%{") || name.contains_str("${") {
        Err("MAM would take a part of the name for a reference")
    } else if !is_plain_text(name) {
        Err("the name is not plain UTF-8 text")
    } else {
        Ok(name.to_str_lossy().into_owned())
    }
}
