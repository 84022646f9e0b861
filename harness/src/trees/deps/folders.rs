//! Whether an action would make a folder if it were missing.
//!
//! A `mkdir -p` that finds its folder leaves no event. So the action's code must tell, and that of
//! the scripts that it has run.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use bstr::ByteSlice;
use mamake::internals::text::{path, words};

use super::build_log::{ActionId, BuildLog, FileId};

const INTERPRETERS: [&str; 8] = [".", "sh", "bash", "ksh", "env", "exec", "perl", "python3"];

/// For each file that has been looked at, its commands that make folders.
#[derive(Default)]
pub struct FolderMakers(HashMap<FileId, Vec<u8>>);

impl FolderMakers {
    /// `maker` is the action that did make it.
    pub fn include(
        &mut self,
        build_log: &BuildLog,
        user: ActionId,
        maker: ActionId,
        folder: FileId,
    ) -> bool {
        let (files, user) = (&build_log.files, &build_log.actions[user]);
        let name = files[folder].file_name().unwrap_or_default().as_encoded_bytes();
        let may_name_it =
            |code: &[u8]| code.contains_str(name) || code.find_byteset("$`").is_some();
        let programs: Vec<&Path> = commands(&user.code).filter_map(program).collect();
        // A script that is only copied makes nothing. One that the maker has read too may have made it.
        let is_run = |file: FileId| {
            programs.iter().any(|program| program.file_name() == files[file].file_name())
                || build_log.actions[maker].touches.contains_key(&file) && can_run(&files[file])
        };
        let read = user.touches.iter().filter(|(_, touch)| touch.usage.only_reads());
        may_name_it(&folder_commands(&user.code))
            || read.map(|(&file, _)| file).filter(|&file| is_run(file)).any(|file| {
                let commands = || folder_commands(&text_of(&files[file]));
                may_name_it(self.0.entry(file).or_insert_with(commands))
            })
    }
}

fn commands(code: &[u8]) -> impl Iterator<Item = &[u8]> {
    code.split(|byte| b"\n;&|".contains(byte))
}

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

fn folder_commands(code: &[u8]) -> Vec<u8> {
    let makes = |command: &&[u8]| {
        let has = |word: &str| command.contains_str(word);
        has("mkdir") || has("makedirs") || has("install") && (has(" -d") || has(" -D"))
    };
    bstr::join("\n", commands(code).filter(makes))
}

fn can_run(file: &Path) -> bool {
    rustix::fs::access(file, rustix::fs::Access::EXEC_OK).is_ok()
}

fn text_of(file: &Path) -> Vec<u8> {
    let content = file.is_file().then(|| fs::read(file).ok()).flatten();
    content.filter(|text| !text.contains(&0)).unwrap_or_default()
}
