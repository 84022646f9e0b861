//! Decides whether an action would create a folder itself if that folder were missing.
//!
//! A `mkdir -p` causes no file event when its folder exists already. So the answer has to come from
//! the text of the action, and of the scripts that the action has run.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use bstr::ByteSlice;
use mamake_common::text::{path, words};

use super::build_log::{ActionId, BuildLog, FileId};
use crate::trees::observe::names;

const INTERPRETERS: [&str; 8] = [".", "sh", "bash", "ksh", "env", "exec", "perl", "python3"];

/// Whether some code would create a given folder. The variants are ordered so that the maximum gives
/// the combined answer for several commands.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum MakesFolder {
    No,
    /// A command makes some folder, but its text does not show which, as in `mkdir $dir`.
    Perhaps,
    Yes,
}

/// A cache of the folder-creating commands in each script that has been parsed.
#[derive(Default)]
pub struct FolderMakers(HashMap<FileId, FolderCommands>);

/// The commands of one action or script that may create folders.
struct FolderCommands {
    text: Vec<u8>,
    /// Whether the code changes its working directory, so that a relative name may mean any folder.
    moves: bool,
}

impl FolderMakers {
    /// Whether the action `user` would create `folder` itself if the folder were missing. `maker` is
    /// the action that created the folder in the observed build.
    pub fn judge(
        &mut self,
        build_log: &BuildLog,
        user: ActionId,
        maker: ActionId,
        folder: FileId,
    ) -> MakesFolder {
        let files = &build_log.files;
        let user = &build_log.actions[user];
        let here = &build_log.runs[user.run].homes[0];
        let folder = &files[folder];
        let programs: Vec<&Path> = commands(&user.code).filter_map(program).collect();
        // Look for commands such as `mkdir` only in the scripts that the action runs, not in those
        // that it merely reads or copies. A file counts as run if a command names it as its program.
        // It also counts if it is executable and the action `maker` has used it too, because `maker`
        // may have created the folder by running that script.
        let is_run = |file: FileId| {
            programs.iter().any(|program| program.file_name() == files[file].file_name())
                || build_log.actions[maker].touches.contains_key(&file) && can_run(&files[file])
        };
        let own = FolderCommands::of(&user.code);
        let mut answer = own.judge(here, folder, false);
        let read = user.touches.iter().filter(|(_, touch)| touch.usage.only_reads());
        for script in read.map(|(&file, _)| file).filter(|&file| is_run(file)) {
            let parse = || FolderCommands::of(&text_of(&files[script]));
            let of_script = self.0.entry(script).or_insert_with(parse);
            answer = answer.max(of_script.judge(here, folder, own.moves));
        }
        answer
    }
}

impl FolderCommands {
    fn of(code: &[u8]) -> FolderCommands {
        let makes_folder = |command: &&[u8]| {
            let has = |word: &str| command.contains_str(word);
            has("mkdir") || has("makedirs") || has("install") && (has(" -d") || has(" -D"))
        };
        let code = &code.replace("\\\n", "");
        FolderCommands {
            text: bstr::join("\n", commands(code).filter(makes_folder)),
            moves: names::possible_names(code)
                .any(|word| word == b"cd" || word.ends_with(b"chdir")),
        }
    }

    /// Whether these commands would create `folder`. The action starts in the folder `here`.
    /// `caller_moves` says whether the action that runs this script changes its working directory.
    fn judge(&self, here: &Path, folder: &Path, caller_moves: bool) -> MakesFolder {
        let judge_argument = |argument: &[u8]| {
            let name = path(argument);
            let has_folders_name = name.iter().any(|part| Some(part) == folder.file_name());
            let named = names::without_dots(&here.join(name));
            if has_folders_name && named.starts_with(folder) {
                MakesFolder::Yes
            } else if argument.find_byteset("$`*?[{~").is_some() {
                MakesFolder::Perhaps
            } else if !has_folders_name {
                MakesFolder::No
            } else if named.canonicalize().is_ok_and(|real| real.starts_with(folder)) {
                MakesFolder::Yes
            } else if self.moves || caller_moves {
                MakesFolder::Perhaps
            } else {
                MakesFolder::No
            }
        };
        // `possible_names` splits the commands into words at blanks and punctuation, so a folder name
        // such as `my dir` never matches a word. For such a name, answer `Perhaps` if any command
        // creates a folder.
        let name = folder.file_name().unwrap_or_default().as_encoded_bytes();
        let is_split = names::possible_names(name).ne([name]);
        let least =
            if is_split && !self.text.is_empty() { MakesFolder::Perhaps } else { MakesFolder::No };
        names::possible_names(&self.text).map(judge_argument).fold(least, Ord::max)
    }
}

fn commands(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    code.split(|byte| b"\n;&|".contains(byte))
}

/// Returns the program that `command` runs, skipping assignments, keywords and interpreters such as
/// `sh`.
fn program(command: &[u8]) -> Option<&Path> {
    let is_prelude = |word: &[u8]| {
        let keywords = ["if", "then", "else", "do", "{", "!"].iter().chain(&INTERPRETERS);
        word.contains(&b'=') || keywords.into_iter().any(|keyword| path(word).ends_with(keyword))
    };
    words(command)
        .map(|word| word.trim_with(|c| "\"'(".contains(c)))
        .find(|word| !is_prelude(word))
        .map(path)
}

fn can_run(file: &Path) -> bool {
    rustix::fs::access(file, rustix::fs::Access::EXEC_OK).is_ok()
}

/// Returns the content of `file`, or nothing if it is binary or not a readable regular file.
fn text_of(file: &Path) -> Vec<u8> {
    let content = if file.is_file() { fs::read(file).ok() } else { None };
    content.filter(|text| !text.contains(&0)).unwrap_or_default()
}
