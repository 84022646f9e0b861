//! Reads the Mamfiles that the patch may edit, and detects their style so that new lines can match
//! it.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake_common::text::{BYTE_ORDER_MARK, words};

use crate::extras::deps::build_log::{BuildLog, Location, LoggedBlock, RuleId, RunId};
use crate::support::text::visible;

pub struct Mamfile {
    /// The byte-order mark at the start of the file, or nothing.
    pub mark: &'static [u8],
    /// The lines of the file, with their line endings but without the byte-order mark.
    pub lines: Vec<Vec<u8>>,
    pub line_end: &'static str,
    /// One level of indentation.
    pub step: String,
    /// Whether most `done` lines name their target, as in `done a.o`.
    pub names_done: bool,
}

/// One pass of the interpreter through a block, which the code also calls a *round*. A block has
/// several rounds if it is in a loop, or in a file that several Mamfiles include.
#[derive(Clone, Copy, Hash, PartialEq, Eq)]
pub struct BlockReading {
    pub run: RunId,
    pub rule: RuleId,
}

pub struct Mamfiles {
    /// The editable Mamfiles: those that come from the user's tree and that the build does not write.
    pub texts: BTreeMap<PathBuf, Mamfile>,
    /// Every pass of the interpreter through each block, keyed by the line that opens the block. Passes
    /// that have the same working folder and the same target count as one.
    rounds: HashMap<Location, Vec<BlockReading>>,
    /// Whether the tree's own `mamake` may be too old to support `makp`.
    pub lacks_makp: bool,
    /// The character that begins a variable reference: `%`, or `$` in an old tree.
    pub sigil: char,
}

impl Mamfiles {
    /// Reads the Mamfiles of a build. `is_users` says whether a file comes from the user's tree.
    /// `may_be_old` says whether the tree's own `mamake` may predate `makp` and `%{...}`.
    pub fn read(
        build_log: &BuildLog,
        is_users: impl Fn(&Path) -> bool,
        may_be_old: bool,
    ) -> Mamfiles {
        let mut by_name: HashMap<&Location, indexmap::IndexMap<(&Path, &[u8]), BlockReading>> =
            HashMap::new();
        for (run_id, run) in build_log.runs.iter_enumerated() {
            for (rule, block) in run.rule_ids().filter_map(|rule| Some((rule, run.block(rule)?))) {
                let rounds = by_name.entry(&block.opened_at).or_default();
                rounds
                    .entry((&run.homes[0], run.name(rule)))
                    .or_insert(BlockReading { run: run_id, rule });
            }
        }
        let own_reads = build_log.runs.iter().flat_map(|run| &run.own_reads).map(|read| &read.at);
        let files = by_name.keys().copied().chain(own_reads).map(|at| &at.mamfile);
        let mut files: Vec<&PathBuf> =
            files.chain(build_log.runs.iter().map(|run| &run.mamfile)).collect();
        files.sort();
        files.dedup();
        let is_written = |file: &Path| {
            build_log.file_id(file).is_some_and(|id| build_log.writers.contains_key(&id))
        };
        let editable = files.into_iter().filter(|file| is_users(file) && !is_written(file));
        let texts =
            editable.filter_map(|file| Some((file.clone(), Mamfile::of(&fs::read(file).ok()?))));
        let rounds =
            by_name.into_iter().map(|(at, rounds)| (at.clone(), rounds.into_values().collect()));
        let mut all = Mamfiles {
            texts: texts.collect(),
            rounds: rounds.collect(),
            lacks_makp: false,
            sigil: '%',
        };
        all.lacks_makp = may_be_old && !all.all_lines().any(|line| command_of(line) == b"makp");
        if may_be_old && !all.mention("%{") {
            all.sigil = '$';
        }
        all
    }

    fn all_lines(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.texts.values().flat_map(|text| &text.lines)
    }

    /// Whether any editable Mamfile contains `text`.
    pub fn mention(&self, text: &str) -> bool {
        self.all_lines().any(|line| line.contains_str(text))
    }

    pub fn rounds(&self, block: &LoggedBlock) -> &[BlockReading] {
        self.rounds.get(&block.opened_at).map_or(&[], Vec::as_slice)
    }

    /// Returns the text of the line `at`, or nothing if its Mamfile cannot be edited.
    pub fn line(&self, at: &Location) -> &[u8] {
        self.texts.get(&at.mamfile).map_or(b"", |text| text.line(at.line))
    }

    /// Whether a prerequisite can be added to `block`. A one-line block such as a `makp` has to be
    /// rewritten as `make` ... `done`, and the report must show the new lines exactly. So such a line
    /// can be edited only if it has no bytes that the report would escape, such as invalid UTF-8.
    pub fn can_edit(&self, block: &LoggedBlock) -> bool {
        match command_of(self.line(&block.done_at)) {
            b"done" => true,
            b"makp" | b"prev" => is_plain_text(self.line(&block.done_at)),
            _ => false,
        }
    }

    /// Returns the block's target as it is written in the Mamfile, before expansion.
    pub fn written_name(&self, block: &LoggedBlock) -> Option<&str> {
        words(self.line(&block.opened_at)).nth(1).filter(|name| is_plain_text(name))?.to_str().ok()
    }
}

impl Mamfile {
    fn of(content: &[u8]) -> Mamfile {
        let mark = if content.starts_with(BYTE_ORDER_MARK) { BYTE_ORDER_MARK } else { b"" };
        let lines: Vec<Vec<u8>> =
            content[mark.len()..].lines_with_terminator().map(<[u8]>::to_vec).collect();
        let has_crlf = lines.first().is_some_and(|line| line.ends_with(b"\r\n"));
        let mut filled = lines.windows(2).filter(|pair| {
            command_of(&pair[0]) == b"make" && !matches!(command_of(&pair[1]), b"done" | b"")
        });
        let step =
            filled.find_map(|pair| indentation(&pair[1]).strip_prefix(indentation(&pair[0])));
        let dones = lines.iter().filter(|line| command_of(line) == b"done");
        let named = dones.clone().filter(|line| words(line).nth(1).is_some()).count();
        Mamfile {
            mark,
            line_end: if has_crlf { "\r\n" } else { "\n" },
            step: step.unwrap_or("\t").to_owned(),
            names_done: named * 2 > dones.count(),
            lines,
        }
    }

    /// Returns the line `number`, counting from 1, without trailing white space. A line that does not
    /// exist is empty.
    pub fn line(&self, number: usize) -> &[u8] {
        let line = number.checked_sub(1).and_then(|index| self.lines.get(index));
        line.map_or(b"", |line| line.trim_ascii_end())
    }

    /// Returns the line number at which the comment above line `number` starts. A comment is a series
    /// of `note` lines. If there is no such comment, returns `number`.
    pub fn above_comments(&self, number: usize) -> usize {
        let is_comment = |line: &usize| command_of(self.line(*line)) == b"note";
        (1..number).rev().take_while(is_comment).last().unwrap_or(number)
    }

    pub fn content(&self) -> Vec<u8> {
        [self.mark, &self.lines.concat()].concat()
    }
}

pub fn command_of(line: &[u8]) -> &[u8] {
    words(line).next().unwrap_or_default().trim_ascii_end()
}

pub fn indentation(line: &[u8]) -> &str {
    let length = line.iter().take_while(|byte| b" \t".contains(byte)).count();
    line[..length].to_str().unwrap_or_default()
}

pub fn is_plain_text(text: &[u8]) -> bool {
    visible(text).as_bytes() == text
}
