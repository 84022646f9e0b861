//! How a Mamfile can name a file or a rule, wherever the tree is built.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake_common::text::path;

use super::mamfiles::{Mamfiles, is_plain_text};
use crate::extras::deps::build_log::{FileId, RuleId};
use crate::extras::deps::survey::Survey;
use crate::trees::copy::OUTSIDE;

/// Why a finding is not mended.
pub type Obstacle = &'static str;

pub struct Speller<'a> {
    mamfiles: &'a Mamfiles,
    copy: &'a Path,
    /// A tree that names neither root may be built without them.
    roots: Vec<&'static str>,
}

impl<'a> Speller<'a> {
    pub fn new(mamfiles: &'a Mamfiles, copy: &'a Path) -> Speller<'a> {
        let roots =
            ["INSTALLROOT", "PACKAGEROOT"].into_iter().filter(|root| mamfiles.mention(root));
        Speller { mamfiles, copy, roots: roots.collect() }
    }

    /// With `as_written`, it keeps the references of the rule's own line, if they hold elsewhere.
    pub fn rule(
        &self,
        survey: &Survey,
        rule: RuleId,
        as_written: bool,
    ) -> Result<String, Obstacle> {
        let name = survey.run.name(rule);
        let block = survey.run.block(rule).filter(|block| self.mamfiles.rounds(block).len() == 1);
        let written = block.and_then(|block| self.mamfiles.written_name(block)).filter(|written| {
            as_written
                && written.matches('{').count() == written.matches('}').count()
                && !has_automatic_variable(written.as_bytes())
        });
        match (written, self.below_root(survey, path(name))) {
            (Some(written), _) => Ok(written.to_owned()),
            (None, Some(rooted)) => rooted,
            _ if path(name).starts_with(self.copy) => {
                Err("the name of the rule that it needs depends on where the tree lies")
            }
            _ => spellable_name(name),
        }
    }

    /// For a new rule. With `avoids_viewpath`, the name gets a `./`, so that it is no word of any action.
    pub fn source(
        &self,
        survey: &Survey,
        file: FileId,
        avoids_viewpath: bool,
    ) -> Result<String, Obstacle> {
        let (homes, path) = (&survey.run.homes, &survey.build_log.files[file]);
        if path.starts_with(self.copy.join(OUTSIDE)) {
            return Err("the file lies outside the tree, behind a link");
        }
        let in_view = homes.iter().find_map(|home| path.strip_prefix(home).ok());
        let rooted = self.below_root(survey, path);
        // INSTALLROOT may lie within a source folder, but its name there differs between machines.
        let mut roots = survey.run.roots.iter();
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
        // A later line declares it, and may not do so twice. Under another spelling it is another rule.
        if avoids_viewpath
            || survey.rules_of.contains_key(&file)
            || survey.run.rules.contains_key(name.as_bytes())
        {
            name.insert_str(name.rfind('/').map_or(0, |slash| slash + 1), "./");
        }
        Ok(name)
    }

    fn below_root(&self, survey: &Survey, file: &Path) -> Option<Result<String, Obstacle>> {
        let mut roots =
            survey.run.roots.iter().filter(|(variable, _)| self.roots.contains(variable));
        roots.find_map(|(variable, root)| {
            let rest = file
                .as_os_str()
                .as_encoded_bytes()
                .strip_prefix(root.as_os_str().as_encoded_bytes())?;
            let with_variable =
                |rest: String| format!("{}{{{variable}}}{rest}", self.mamfiles.sigil);
            rest.starts_with(b"/").then(|| spellable_name(rest).map(with_variable))
        })
    }
}

fn has_automatic_variable(line: &[u8]) -> bool {
    line.contains_str("{@") || lists_prerequisites(line)
}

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
