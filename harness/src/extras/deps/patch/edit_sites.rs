//! Chooses the block that is to name a file: that of the source or header that includes it, if there is one.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs;

use bstr::ByteSlice;

use super::mamfiles::{BlockReading, Mamfiles};
use super::rounds;
use crate::extras::deps::build_log::{FileId, PerRule, RuleId};
use crate::extras::deps::survey::Survey;

/// So many readers must share a header that does not include the file, before its block mends them.
const FEWEST_SHARERS: usize = 3;
/// For so many readers that an edit mends, it may outdate one action that does not read the file.
const READERS_FOR_A_BYSTANDER: usize = 10;

/// The graph of one run, with the edits that have been chosen so far.
pub struct EditSites<'a> {
    survey: &'a Survey<'a>,
    mamfiles: &'a Mamfiles,
    dependents: PerRule<Vec<RuleId>>,
    readers: HashMap<FileId, Vec<RuleId>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mention {
    None,
    Names,
    Includes,
}

struct EditSite {
    /// The rule whose block would get the line.
    site: RuleId,
    readers: Vec<RuleId>,
    mention: Mention,
}

impl<'a> EditSites<'a> {
    pub fn new(survey: &'a Survey, mamfiles: &'a Mamfiles) -> EditSites<'a> {
        let mut dependents = survey.run.per_rule(|_| Vec::new());
        survey.run.edges.iter().for_each(|&(rule, needed)| dependents[needed].push(rule));
        let mut readers: HashMap<FileId, Vec<RuleId>> = HashMap::new();
        for action in survey.run.actions.iter().map(|&action| &survey.build_log.actions[action]) {
            action
                .touches
                .keys()
                .for_each(|&file| readers.entry(file).or_default().push(action.rule));
        }
        EditSites { survey, mamfiles, dependents, readers }
    }

    pub fn add(&mut self, site: RuleId, needed: RuleId) {
        self.dependents[needed].push(site);
    }

    /// `rules`, and all that get their ages.
    pub fn above(&self, rules: impl IntoIterator<Item = RuleId>) -> HashSet<RuleId> {
        let mut unseen: Vec<RuleId> = rules.into_iter().collect();
        let mut found: HashSet<RuleId> = unseen.iter().copied().collect();
        while let Some(rule) = unseen.pop() {
            for &dependent in &self.dependents[rule] {
                if found.insert(dependent) && !self.survey.run.rules[dependent].is_ignored {
                    unseen.push(dependent);
                }
            }
        }
        found
    }

    /// Sources whose blocks can bring `file` to some of `lacking`, each with those. The others need
    /// a line of their own.
    pub fn choose(
        &self,
        file: FileId,
        needed: Option<RuleId>,
        lacking: &BTreeSet<RuleId>,
    ) -> Vec<(RuleId, Vec<RuleId>)> {
        let mut candidates = self.candidates(file, needed, lacking);
        let mut left = lacking.clone();
        let mut chosen = Vec::new();
        // Each is weighed again when its turn comes, since an earlier one may have taken its readers.
        candidates.sort_by_key(|candidate| self.merit(candidate));
        while let Some(mut best) = candidates.pop() {
            best.readers.retain(|reader| left.contains(reader));
            let rank = candidates.partition_point(|other| self.merit(other) <= self.merit(&best));
            if !self.is_worthy(&best, file) {
                continue;
            } else if rank < candidates.len() {
                candidates.insert(rank, best);
                continue;
            }
            for reader in &best.readers {
                left.remove(reader);
            }
            chosen.push((best.site, best.readers));
        }
        chosen
    }

    fn merit(&self, candidate: &EditSite) -> (usize, Mention, bool) {
        let block = self.survey.run.block(candidate.site);
        let takes_one_line = block.is_some_and(|block| block.opened_at != block.done_at);
        (candidate.readers.len(), candidate.mention, takes_one_line)
    }

    fn is_worthy(&self, candidate: &EditSite, file: FileId) -> bool {
        let Survey { build_log, run, .. } = self.survey;
        let name = build_log.files[file].file_name().unwrap_or_default().to_string_lossy();
        // A file that is named after its round is better left to one line for all rounds.
        let is_odd_round = |&rule: &RuleId| {
            let values = rounds::values(
                build_log,
                self.mamfiles,
                BlockReading { run: self.survey.id, rule },
            );
            run.block(rule).is_some_and(|block| self.mamfiles.rounds(block).len() > 1)
                && (candidate.mention != Mention::None
                    || !values.values().any(|value| name.contains(value)))
        };
        candidate.readers.len() >= FEWEST_SHARERS
            || !candidate.readers.is_empty() && candidate.mention == Mention::Includes
            || candidate.readers.iter().any(is_odd_round)
    }

    fn candidates(
        &self,
        file: FileId,
        needed: Option<RuleId>,
        lacking: &BTreeSet<RuleId>,
    ) -> Vec<EditSite> {
        let Survey { build_log, run, rules_of, .. } = self.survey;
        let mut sources: BTreeMap<RuleId, Vec<RuleId>> = BTreeMap::new();
        for &reader in lacking {
            let touches = run.rules[reader]
                .action
                .iter()
                .flat_map(|&action| &build_log.actions[action].touches);
            let read = touches.filter(|(other, touch)| **other != file && touch.usage.only_reads());
            for &source in read.filter_map(|(file, _)| rules_of.get(file)).flatten() {
                sources.entry(source).or_default().push(reader);
            }
        }
        if sources.is_empty() {
            return Vec::new();
        }
        // These rerun after a change to the file in any case.
        let outdated =
            self.above(self.readers.get(&file).into_iter().flatten().copied().chain(needed));
        let possible = sources.into_iter().filter(|(site, _)| self.can_hold(*site, needed));
        let candidates = possible.filter_map(|(site, mut readers)| {
            let above = self.above([site]);
            readers.retain(|reader| above.contains(reader));
            let is_bystander = |rule: &&RuleId| {
                run.rules[**rule].action.is_some()
                    && !self.survey.always_due[**rule]
                    && !outdated.contains(rule)
            };
            (above.iter().filter(is_bystander).count() * READERS_FOR_A_BYSTANDER <= readers.len())
                .then(|| EditSite { site, readers, mention: self.mention(site, file) })
        });
        candidates.collect()
    }

    fn can_hold(&self, site: RuleId, needed: Option<RuleId>) -> bool {
        let (run, rule) = (self.survey.run, &self.survey.run.rules[site]);
        let is_own =
            |block| self.mamfiles.can_edit(block) && self.mamfiles.rounds(block).len() == 1;
        !(rule.is_generated || rule.is_ignored || rule.is_repeated)
            && run.block(site).is_some_and(is_own)
            && needed.is_none_or(|needed| run.precedes(needed, site))
    }

    fn mention(&self, site: RuleId, file: FileId) -> Mention {
        let name =
            self.survey.build_log.files[file].file_name().unwrap_or_default().as_encoded_bytes();
        let path = Some(self.survey.run.file(site)).filter(|path| path.is_file());
        let text = path.and_then(|path| fs::read(path).ok()).unwrap_or_default();
        let is_separator = |byte: &u8| byte.is_ascii_whitespace() || b"\"'<>/;(),".contains(byte);
        let lines = text.lines().filter(|line| line.split(is_separator).any(|word| word == name));
        let kind = |line: &[u8]| {
            if is_directive(line) { Mention::Includes } else { Mention::Names }
        };
        lines.map(kind).max().unwrap_or(Mention::None)
    }
}

fn is_directive(line: &[u8]) -> bool {
    line.trim_start_with(|letter| letter == '#' || letter.is_whitespace()).starts_with(b"include")
}
