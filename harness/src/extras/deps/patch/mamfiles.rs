//! The text and the style of the Mamfiles that may be edited.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake_common::text::{BYTE_ORDER_MARK, words};

use crate::extras::deps::build_log::{BuildLog, Location, LoggedBlock, RuleId, RunId};
use crate::support::text::visible;

pub struct Mamfile {
    pub mark: &'static [u8],
    /// With their ends, and without the byte-order mark.
    pub lines: Vec<Vec<u8>>,
    pub line_end: &'static str,
    /// One level of indentation.
    pub step: String,
    /// Whether most `done` lines repeat their targets.
    pub names_done: bool,
}

/// One reading of a block. A block in a loop, or in a file that several leaves include, has several.
#[derive(Clone, Copy, Hash, PartialEq, Eq)]
pub struct BlockReading {
    pub run: RunId,
    pub rule: RuleId,
}

pub struct Mamfiles {
    /// Only those of the user's tree that no build changes.
    pub texts: BTreeMap<PathBuf, Mamfile>,
    /// By the line that opens the block. Runs in one folder count once.
    rounds: HashMap<Location, Vec<BlockReading>>,
    /// Whether the tree's own `mamake` may not know `makp`.
    pub lacks_makp: bool,
    /// What begins a reference.
    pub sigil: char,
}

impl Mamfiles {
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

    pub fn mention(&self, text: &str) -> bool {
        self.all_lines().any(|line| line.contains_str(text))
    }

    pub fn rounds(&self, block: &LoggedBlock) -> &[BlockReading] {
        self.rounds.get(&block.opened_at).map_or(&[], Vec::as_slice)
    }

    /// Empty if the line cannot be edited.
    pub fn line(&self, at: &Location) -> &[u8] {
        self.texts.get(&at.mamfile).map_or(b"", |text| text.line(at.line))
    }

    /// A `makp` is rewritten, and a report has no way to give bytes that are not UTF-8.
    pub fn can_edit(&self, block: &LoggedBlock) -> bool {
        match command_of(self.line(&block.done_at)) {
            b"done" => true,
            b"makp" | b"prev" => is_plain_text(self.line(&block.done_at)),
            _ => false,
        }
    }

    /// The target as its line has it, before expansion.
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

    /// Counts from 1. It has no line end.
    pub fn line(&self, number: usize) -> &[u8] {
        let line = number.checked_sub(1).and_then(|index| self.lines.get(index));
        line.map_or(b"", |line| line.trim_ascii_end())
    }

    /// `number`, or the first of the comments that stand just above it.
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
