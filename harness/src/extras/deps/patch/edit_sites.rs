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

/// A *reader* is an action that reads a file without declaring it. The patch may declare that file in
/// the block of a header, even if the header has no `#include` of it. That is done if at least this
/// many readers use the header.
const MIN_SHARING_READERS: usize = 3;
/// Limits the needless reruns that an edit may cause. A *bystander* is an action that the edit makes
/// depend on a file which the action does not read. An edit is allowed one bystander for every this
/// many actions whose missing dependency it fixes.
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

/// A source's block in which the patch could declare the missing prerequisite. `readers` are the rules
/// whose missing dependency that declaration would fix.
struct EditSite {
    /// The rule of the source. The new `prev` or `makp` line would go into its block.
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

    /// Chooses the sources in whose blocks `file` should be declared as a prerequisite. `lacking` holds
    /// the rules that read `file` without declaring it. `needed` is the existing rule for `file`, if
    /// any.
    ///
    /// Returns each chosen source together with the rules from `lacking` that it fixes. A rule that no
    /// source fixes needs the declaration in its own block.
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

    /// Ranks a source as a place to declare the missing file. The number of rules that the declaration
    /// would fix counts most. Next comes whether the source includes or names the file. Last, a `make`
    /// block is preferred to a `makp`, which would have to be rewritten as a block.
    fn merit(&self, candidate: &EditSite) -> (usize, Mention, bool) {
        let block = self.analysis.run.block(candidate.site);
        let takes_one_line = block.is_some_and(|block| block.opened_at != block.done_at);
        (candidate.readers.len(), candidate.mention, takes_one_line)
    }

    /// Whether it is better to declare `file` once, in the block of the source `candidate`, than in the
    /// block of each rule that reads `file`.
    fn is_worthy(&self, candidate: &EditSite, file: FileId) -> bool {
        let Analysis { build_log, run, .. } = self.analysis;
        let name = build_log.files[file].file_name().unwrap_or_default().to_string_lossy();
        // If a rule that reads the file is inside a loop, a declaration in its own block would need a
        // condition, so that it applies only to the right iterations. Avoid that by using the
        // candidate. There is one exception: the candidate's text does not mention the file, and the
        // file's name contains the value of the loop variable. Then one line in the loop, such as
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

    /// Returns the sources in whose blocks `file` could be declared without causing too many needless
    /// reruns. Only sources that a rule in `lacking` reads are considered.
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

    /// Whether the missing prerequisite may be declared in the block of `site`. `site` must be a source
    /// without the attribute `ignore`, and must have only one block. That block must be editable, and
    /// must be interpreted only once (not repeatedly, as in a loop). It must also end after the block
    /// of `needed`, the prerequisite's existing rule, so that `prev` can name that rule.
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
