//! Implements the surveyor, which is what this program becomes when it is started under the name
//! `mamtest-survey`. The surveyor takes the arguments of a run of `mamake`, makes a dry run with the
//! reference, and prints the result (the survey) as JSON. It prints `null` if the run would execute
//! no action.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, io};

use anyhow::Result;
use bstr::ByteSlice;
use mamake::Ending;
use mamake::internals::survey as reference;
use mamake_common::text::path;

use super::protocol::{self, Action, Rule, Survey};
use crate::support::text;
use crate::trees::stamp::{StoredPath, digest_of_bytes};

pub const NAME: &str = "mamtest-survey";

/// Prints the survey. `own_name` is this process's `argv[0]`, which is a path in the folder of the
/// relay (the wrapper that the build starts in place of `mamake`).
pub fn run(own_name: &Path, arguments: &[OsString]) -> Result<Ending> {
    let relay_folder = own_name.parent().unwrap_or(own_name);
    let survey = reference::survey(arguments.to_vec());
    let survey = survey.map(|survey| describe(survey, relay_folder)).transpose()?;
    protocol::send(&mut io::stdout(), &survey)?;
    Ok(Ending::Status(0))
}

fn describe(survey: reference::Survey, relay_folder: &Path) -> Result<Survey> {
    let mut paths = RealPaths { here: env::current_dir()?, folders: HashMap::new() };
    let rules = survey.rules.into_iter().map(|rule| describe_rule(rule, &mut paths, relay_folder));
    let rules = rules.collect();
    let files_read = survey.files_read.iter().filter_map(|file| paths.of_file(path(file)));
    Ok(Survey {
        files_read: files_read.collect(),
        folder: StoredPath(paths.here),
        mamfile: StoredPath(path(&survey.mamfile).to_owned()),
        rules,
        error: survey.error.map(|message| text::one_line(&message)),
        install_root: StoredPath(path(&survey.install_root).to_owned()),
        jobs: survey.jobs,
        lists_newer_prerequisites: survey.lists_newer_prerequisites,
    })
}

fn describe_rule(rule: reference::Rule, paths: &mut RealPaths, relay_folder: &Path) -> Rule {
    let action = match rule.script {
        Some(script) => Action::Selected {
            digest: script_digest(&rule.name, &script, relay_folder),
            uses_updated_list: rule.uses_updated_list,
        },
        None if rule.has_action => Action::NotSelected,
        None => Action::None,
    };
    let mut target = None;
    let mut found = None;
    if !rule.is_virtual {
        target = paths.of_name(path(&rule.name)).map(StoredPath);
        found = paths.of_file(path(rule.found_elsewhere.as_ref().unwrap_or(&rule.name)));
    }
    Rule {
        name: StoredPath(path(&rule.name).to_owned()).into(),
        target,
        found,
        is_ignored: rule.is_ignored,
        is_optional: rule.is_optional,
        prerequisites: rule.prerequisites,
        action,
    }
}

/// Returns the digest of the name `target` and of its action's script. The tracing command `set -x`
/// and the path `relay_folder` are left out, because they do not affect what the action makes. That
/// folder holds the wrapper that the build starts in place of `mamake`.
pub fn script_digest(target: &[u8], script: &[u8], relay_folder: &Path) -> String {
    // `%{MAMAKE}` and `%{PATH}` expand to text that contains `relay_folder`, whose path differs in
    // each build.
    let script = script.replace(relay_folder.as_os_str().as_bytes(), "");
    let without_tracing = script.replacen("set -x\n", "", 1);
    digest_of_bytes(&[target, b"\0", &without_tracing].concat())
}

/// Resolves symbolic links. It caches the canonical path of each folder, so most files cost only one
/// system call.
struct RealPaths {
    here: PathBuf,
    folders: HashMap<PathBuf, Option<PathBuf>>,
}

impl RealPaths {
    /// Returns `name` with the symbolic links in its parent path resolved, or `None` if the parent
    /// folder does not exist. If `name` itself is a link, it is not followed.
    fn of_name(&mut self, name: &Path) -> Option<PathBuf> {
        let folder = self.folders.entry(name.parent()?.to_owned());
        let folder = folder.or_insert_with_key(|folder| self.here.join(folder).canonicalize().ok());
        Some(folder.as_ref()?.join(name.file_name()?))
    }

    /// Returns the canonical path of the file `name`, or `None` if that does not exist.
    fn of_file(&mut self, name: &Path) -> Option<StoredPath> {
        let is_link = name.symlink_metadata().ok()?.is_symlink();
        let real = if is_link { None } else { self.of_name(name) };
        real.or_else(|| name.canonicalize().ok()).map(StoredPath)
    }
}
