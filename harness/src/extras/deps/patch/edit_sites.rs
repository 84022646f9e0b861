//! Chooses the block to which a missing prerequisite is added. The best site is the block of a source
//! or header that has an `#include` of the missing file. One line in that block fixes every action
//! that reads the source or header.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs;

use bstr::ByteSlice;

use super::mamfiles::{BlockReading, Mamfiles};
use super::rounds;
use crate::extras::deps::analysis::Analysis;
use crate::extras::deps::build_log::{FileId, PerRule, RuleId};

/// A *reader* is an action that reads the missing file. The new line may go into the block of a
/// header that does not include the missing file, if at least this many readers use that header.
const MIN_SHARING_READERS: usize = 3;
/// An edit may have one bystander for every this many readers that it fixes. A bystander is an action
/// that does not read the file but depends on it after the edit, and so is rerun needlessly.
const READERS_PER_BYSTANDER: usize = 10;

/// The dependency graph of one run, including the prerequisites that the patch has added so far.
pub struct EditSites<'a> {
    analysis: &'a Analysis<'a>,
    mamfiles: &'a Mamfiles,
    dependents: PerRule<Vec<RuleId>>,
    readers: HashMap<FileId, Vec<RuleId>>,
}

/// How the text of a source refers to the missing file, from the weakest to the strongest evidence.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mention {
    None,
    Names,
    Includes,
}

/// A candidate block for the new line, with the readers that the line would fix there.
struct EditSite {
    /// The rule whose block would get the line.
    site: RuleId,
    readers: Vec<RuleId>,
    mention: Mention,
}

impl<'a> EditSites<'a> {
    pub fn new(analysis: &'a Analysis, mamfiles: &'a Mamfiles) -> EditSites<'a> {
        let mut dependents = analysis.run.per_rule(|_| Vec::new());
        for &(rule, needed) in &analysis.run.edges {
            dependents[needed].push(rule);
        }
        let mut readers: HashMap<FileId, Vec<RuleId>> = HashMap::new();
        for action in analysis.run.actions.iter().map(|&action| &analysis.build_log.actions[action])
        {
            for &file in action.touches.keys() {
                readers.entry(file).or_default().push(action.rule);
            }
        }
        EditSites { analysis, mamfiles, dependents, readers }
    }

    /// Records that the patch makes `site` depend on `needed`.
    pub fn add(&mut self, site: RuleId, needed: RuleId) {
        self.dependents[needed].push(site);
    }

    /// Returns `rules` and every rule to which their mtimes propagate, directly or indirectly.
    pub fn above(&self, rules: impl IntoIterator<Item = RuleId>) -> HashSet<RuleId> {
        let mut unseen: Vec<RuleId> = rules.into_iter().collect();
        let mut found: HashSet<RuleId> = unseen.iter().copied().collect();
        while let Some(rule) = unseen.pop() {
            for &dependent in &self.dependents[rule] {
                if found.insert(dependent) && !self.analysis.run.rules[dependent].is_ignored {
                    unseen.push(dependent);
                }
            }
        }
        found
    }

    /// Chooses sources in whose blocks `file` should be added as a prerequisite. `lacking` holds the
    /// rules that read the file without declaring it. Each chosen source is returned with those of
    /// the rules that it fixes. The remaining rules need a line in their own blocks. `needed` is the
    /// existing rule for the file, if there is one.
    pub fn choose(
        &self,
        file: FileId,
        needed: Option<RuleId>,
        lacking: &BTreeSet<RuleId>,
    ) -> Vec<(RuleId, Vec<RuleId>)> {
        let mut candidates = self.candidates(file, needed, lacking);
        let mut left = lacking.clone();
        let mut chosen = Vec::new();
        // Choose greedily, best first. A candidate is ranked again when it is popped, because an
        // earlier choice may already have fixed some of its readers.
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

    /// Ranks a candidate. The number of readers that it fixes counts most. Next comes how strongly
    /// its text mentions the file. Last, a `make` block is preferred to a `makp`, because the block
    /// needs only one new line.
    fn merit(&self, candidate: &EditSite) -> (usize, Mention, bool) {
        let block = self.analysis.run.block(candidate.site);
        let takes_one_line = block.is_some_and(|block| block.opened_at != block.done_at);
        (candidate.readers.len(), candidate.mention, takes_one_line)
    }

    /// Whether a line at `candidate` is better than a line in the block of each of its readers.
    fn is_worthy(&self, candidate: &EditSite, file: FileId) -> bool {
        let Analysis { build_log, run, .. } = self.analysis;
        let name = build_log.files[file].file_name().unwrap_or_default().to_string_lossy();
        // A reader in a loop would need a conditional line in its own block, so prefer the candidate.
        // There is one exception: the candidate does not mention the file, and the file's name
        // contains the value of the loop variable. Then one line in the loop, such as
        // `prev %{obj}.h`, may be right for all iterations.
        let needs_conditional_line = |&rule: &RuleId| {
            let values = rounds::values(
                build_log,
                self.mamfiles,
                BlockReading { run: self.analysis.id, rule },
            );
            run.block(rule).is_some_and(|block| self.mamfiles.rounds(block).len() > 1)
                && (candidate.mention != Mention::None
                    || !values.values().any(|value| name.contains(value)))
        };
        candidate.readers.len() >= MIN_SHARING_READERS
            || !candidate.readers.is_empty() && candidate.mention == Mention::Includes
            || candidate.readers.iter().any(needs_conditional_line)
    }

    /// Returns the sources that the rules in `lacking` read, and whose blocks could take the new line
    /// without causing too many needless reruns.
    fn candidates(
        &self,
        file: FileId,
        needed: Option<RuleId>,
        lacking: &BTreeSet<RuleId>,
    ) -> Vec<EditSite> {
        let Analysis { build_log, run, rules_of, .. } = self.analysis;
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
        // These rules read the file, or depend on a rule that reads it. A change to the file should
        // rerun them anyway, so their reruns are not needless.
        let outdated =
            self.above(self.readers.get(&file).into_iter().flatten().copied().chain(needed));
        let possible = sources.into_iter().filter(|(site, _)| self.can_hold(*site, needed));
        let mut candidates = Vec::new();
        for (site, mut readers) in possible {
            let above = self.above([site]);
            readers.retain(|reader| above.contains(reader));
            let is_bystander = |rule: &&RuleId| {
                run.rules[**rule].action.is_some()
                    && !self.analysis.always_due[**rule]
                    && !outdated.contains(rule)
            };
            let bystanders = above.iter().filter(is_bystander).count();
            if bystanders * READERS_PER_BYSTANDER <= readers.len() {
                candidates.push(EditSite { site, readers, mention: self.mention(site, file) });
            }
        }
        candidates
    }

    /// Whether the new line may go into the block of `site`. `site` must be a source without
    /// `ignore`, and must have only one block. That block must be editable, must be read only once,
    /// and must end after the block of `needed`.
    fn can_hold(&self, site: RuleId, needed: Option<RuleId>) -> bool {
        let run = self.analysis.run;
        let rule = &run.rules[site];
        let is_own =
            |block| self.mamfiles.can_edit(block) && self.mamfiles.rounds(block).len() == 1;
        !(rule.is_generated || rule.is_ignored || rule.is_repeated)
            && run.block(site).is_some_and(is_own)
            && needed.is_none_or(|needed| run.precedes(needed, site))
    }

    fn mention(&self, site: RuleId, file: FileId) -> Mention {
        let name =
            self.analysis.build_log.files[file].file_name().unwrap_or_default().as_encoded_bytes();
        let path = Some(self.analysis.run.file(site)).filter(|path| path.is_file());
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
