//! Turns the additions of a plan (the prerequisites to add) into lines of text, in each Mamfile's own
//! style.
//!
//! A block in a loop, or in a file that several Mamfiles include, is read several times. Each reading
//! is a *round*. A line that is added to such a block must be right for all of its rounds.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::ptr;

use bstr::ByteSlice;

use super::edit::{Edit, Edits, Line, NOTHING, written_for};
use super::mamfiles::{BlockReading, Mamfile, Mamfiles, command_of, indentation};
use super::plan::{Addition, Prerequisite};
use super::rounds;
use super::spelling::lists_prerequisites;
use super::unwritten::{Unwritten, round_of};
use crate::extras::deps::build_log::{BuildLog, Location, LoggedBlock, RunId};

/// The place in a Mamfile at which additions are written.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Site<'a> {
    /// The additions go before this line.
    Before(&'a Location),
    /// The additions go into the block that this line opens.
    Block(&'a Location),
}

/// Identifies a rule that the patch declares. It holds the path of the run's main Mamfile, and the
/// name of the rule.
type Declared<'a> = (&'a Path, &'a str);

struct Writer<'a> {
    build_log: &'a BuildLog,
    mamfiles: &'a Mamfiles,
    edits: Edits,
    /// For each source file that the patch gives a new rule, the additions that make this file a
    /// prerequisite. The additions are in the order in which `mamake` reads their blocks.
    users_of_source: HashMap<Declared<'a>, Vec<&'a Addition>>,
    /// The names that the patch has already declared before the first block of a Mamfile.
    declared_at_top: BTreeSet<Declared<'a>>,
}

/// Returns the edits that write `additions`, the new prerequisites, into the Mamfiles.
pub fn write(build_log: &BuildLog, mamfiles: &Mamfiles, additions: &[Addition]) -> Edits {
    let mut writer = Writer {
        build_log,
        mamfiles,
        edits: Edits::new(),
        users_of_source: HashMap::new(),
        declared_at_top: BTreeSet::new(),
    };
    let mut additions: Vec<&Addition> = additions.iter().collect();
    additions.sort_by_key(|addition| writer.block(addition).map(|block| block.order));
    let mut sites: BTreeMap<Site, Vec<&Addition>> = BTreeMap::new();
    for addition in additions {
        if let Prerequisite::NewSource { .. } = addition.prerequisite {
            writer.users_of_source.entry(writer.declared(addition)).or_default().push(addition);
        }
        let block = writer.block(addition).map(|block| Site::Block(&block.opened_at));
        if let Some(site) = addition.before.as_ref().map(Site::Before).or(block) {
            sites.entry(site).or_default().push(addition);
        }
    }
    for (site, additions) in &sites {
        match site {
            Site::Before(line) => writer.wait_before(line, additions),
            Site::Block(_) => drop(writer.add_to_block(additions)),
        }
    }
    for edit in writer.edits.values_mut() {
        edit.explain_idioms();
    }
    writer.edits
}

impl<'a> Writer<'a> {
    fn block(&self, addition: &Addition) -> Option<&'a LoggedBlock> {
        self.build_log.runs[addition.run].block(addition.site)
    }

    fn declared(&self, addition: &'a Addition) -> Declared<'a> {
        (&self.build_log.runs[addition.run].mamfile, &addition.name)
    }

    /// Returns the edit that inserts text just before `line`, and creates that edit if necessary.
    /// Each of `additions` fixes some missing dependencies, and those are added to the edit's
    /// `needs`.
    fn edit_before(&mut self, mamfile: &Path, line: usize, additions: &[&Addition]) -> &mut Edit {
        let edit = self
            .edits
            .entry(Location { mamfile: mamfile.to_owned(), line: line.saturating_sub(1) })
            .or_default();
        edit.needs.extend(additions.iter().flat_map(|addition| &addition.needs));
        edit
    }

    /// Inserts a block with the attributes `virtual ignore` before the line `at`. The new block names
    /// the prerequisites in `additions`, so that `mamake` waits for them before it reads on.
    fn wait_before(&mut self, at: &Location, additions: &[&'a Addition]) {
        let Some(text) = self.mamfiles.texts.get(&at.mamfile) else { return };
        let is_read_again =
            |block: &&LoggedBlock| block.opened_at == *at && self.mamfiles.rounds(block).len() > 1;
        let in_loop = self.block(additions[0]).filter(is_read_again);
        let written_name = in_loop.and_then(|block| self.mamfiles.written_name(block));
        let (name, waits) = match in_loop.zip(written_name) {
            // The line is read several times, as in a loop. The new block needs a different name each
            // time, and may have to wait for a different rule each time.
            Some((block, name)) => {
                (format!("{name}.wait"), self.lines_for(text, block, additions, false))
            }
            None => (format!("{}.done", additions[0].name), prev_of_each(additions)),
        };
        let lines = self.nested(text, &name, " virtual ignore", &waits);
        let lines = indented(indentation(text.line(at.line)), &lines);
        self.edit_before(&at.mamfile, text.above_comments(at.line), additions).lines.extend(lines);
    }

    /// Adds the lines for `additions` to the block that they share. A one-line `makp` is replaced by
    /// a `make` block. Returns `None` if the block cannot be edited.
    fn add_to_block(&mut self, additions: &[&'a Addition]) -> Option<()> {
        let block = self.block(additions[0])?;
        let Location { mamfile, line: done } = &block.done_at;
        let text = self.mamfiles.texts.get(mamfile)?;
        let (waits, others): (Vec<&Addition>, Vec<&Addition>) = additions
            .iter()
            .partition(|addition| matches!(addition.prerequisite, Prerequisite::Awaited(_)));
        let inside = block.opened_at.line + 1..*done;
        let has_prerequisite = inside
            .clone()
            .any(|line| matches!(command_of(text.line(line)), b"make" | b"makp" | b"prev"));
        let mut lines = self.lines_for(text, block, &others, has_prerequisite);
        if !waits.is_empty() {
            let name = self.own_name(block);
            let waits = self.lines_for(text, block, &waits, false);
            lines.extend(self.nested(text, &format!("{name}.wait"), " virtual ignore", &waits));
        }
        let outer = indentation(text.line(*done));
        if block.opened_at == block.done_at {
            let line = text.line(*done).trim_ascii().to_str_lossy();
            let name = self.mamfiles.written_name(block)?;
            let attributes = line.get("makp".len()..)?.trim_start().strip_prefix(name)?;
            let whole = indented(outer, &self.nested(text, name, attributes, &lines));
            let edit = self.edit_before(mamfile, done + 1, additions);
            edit.replaces = true;
            edit.lines.splice(..0, whole);
            return Some(());
        }
        let first = inside
            .map(|line| text.line(line))
            .find(|line| !line.is_empty() && block.opened_at.mamfile == *mamfile);
        let inner =
            first.map_or(format!("{outer}{}", text.step), |line| indentation(line).to_owned());
        let is_cautious = additions.iter().any(|addition| addition.is_cautious);
        let line = if is_cautious { *done } else { before_plain_action(text, *done) };
        self.edit_before(mamfile, line, additions).lines.extend(indented(&inner, &lines));
        Some(())
    }

    /// Returns the text by which a line inside `block` can refer to the block's target. That is the
    /// name on the `make` line, or `%{@}` if that name contains a variable reference.
    fn own_name(&self, block: &LoggedBlock) -> String {
        let written = self.mamfiles.written_name(block).filter(|name| !name.contains('{'));
        written.map_or(format!("{}{{@}}", self.mamfiles.sigil), str::to_owned)
    }

    /// Returns the lines of a new `make` block that contains the lines `inside`.
    fn nested(&self, text: &Mamfile, name: &str, attributes: &str, inside: &[Line]) -> Vec<Line> {
        // If the name contains `%{@}`, write a bare `done`. On the `make` line, `%{@}` is the
        // enclosing block's target. On the `done` line it would be the new block's target, so the
        // names would differ.
        let is_named = (text.names_done || self.mamfiles.lacks_makp) && !name.contains("{@");
        let mut lines = vec![Line::new(format!("make {name}{attributes}"))];
        lines.extend(indented(&text.step, inside));
        lines.push(Line::new(if is_named { format!("done {name}") } else { "done".to_owned() }));
        lines
    }

    fn declaration(&self, text: &Mamfile, name: &str, is_optional: bool) -> Vec<Line> {
        let attributes = if is_optional { " dontcare" } else { "" };
        if self.mamfiles.lacks_makp {
            self.nested(text, name, attributes, &[])
        } else {
            vec![Line::new(format!("makp {name}{attributes}"))]
        }
    }

    /// Returns the lines that add the prerequisites of `additions` to `block`. `has_prerequisite`
    /// says whether the block has a prerequisite already, which `%{<}` can then name.
    fn lines_for(
        &mut self,
        text: &Mamfile,
        block: &LoggedBlock,
        additions: &[&'a Addition],
        has_prerequisite: bool,
    ) -> Vec<Line> {
        let mut left = Unwritten::of(additions);
        let mut lines: Vec<Line> = Vec::new();
        for &first in additions {
            if !left.contains(first) {
                continue;
            }
            let general = self.for_every_round(first, block, &left);
            let is_for_all = general.is_some() || self.mamfiles.rounds(block).len() == 1;
            let (name, served) = general.unwrap_or_else(|| (first.name.clone(), left.like(first)));
            left.remove(&served);
            if let Prerequisite::NewSource { is_optional } = first.prerequisite {
                let is_alone = |&addition: &&'a Addition| {
                    self.users_of_source[&self.declared(addition)].len() == 1
                };
                if self.declares(first) || is_for_all && served.iter().all(is_alone) {
                    lines.extend(written_for(&served, self.declaration(text, &name, is_optional)));
                    continue;
                }
                for addition in &served {
                    self.ensure_declared(addition, is_optional);
                }
            }
            lines.extend(match first.prerequisite {
                Prerequisite::Library => {
                    written_for(&served, vec![Line::new(format!("bind -l{name}"))])
                }
                _ if is_for_all => written_for(&served, prev(&name)),
                _ => self.for_some_rounds(block, &served, has_prerequisite),
            });
        }
        lines
    }

    /// `addition` names a source file that has no rule yet. This declares a rule for that file at the
    /// top of the Mamfile, unless the first block that needs the file will declare it.
    fn ensure_declared(&mut self, addition: &'a Addition, is_optional: bool) {
        if !self.declares(self.users_of_source[&self.declared(addition)][0]) {
            let declaration = |writer: &Self, text: &Mamfile| {
                let users = &writer.users_of_source[&writer.declared(addition)];
                written_for(users, writer.declaration(text, &addition.name, is_optional))
            };
            self.declare_at_top(addition.run, &addition.name, &[addition], declaration);
        }
    }

    /// `addition` names a source file that has no rule yet. Returns whether the rule for that file
    /// must be declared in the block of `addition`. The first block that needs the file declares it,
    /// unless that block is read several times, as in a loop.
    fn declares(&self, addition: &'a Addition) -> bool {
        let first = self.users_of_source[&self.declared(addition)][0];
        let site = |addition: &Addition| self.block(addition).map(|block| &block.opened_at);
        site(first) == site(addition)
            && self.block(first).is_some_and(|block| self.mamfiles.rounds(block).len() == 1)
    }

    /// For a `block` that is read several times, as in a loop, tries to replace one addition per
    /// reading with a single line. That needs a name such as `%{obj}.h`, which expands to a missing
    /// prerequisite in every reading. Returns the name and the additions that it replaces, which must
    /// include `first`.
    fn for_every_round(
        &self,
        first: &Addition,
        block: &LoggedBlock,
        left: &Unwritten<'a>,
    ) -> Option<(String, Vec<&'a Addition>)> {
        let rounds = self.mamfiles.rounds(block);
        if rounds.len() <= 1 || rounds.len() > left.count() {
            return None;
        }
        let values = |round: BlockReading| rounds::values(self.build_log, self.mamfiles, round);
        let mut patterns = values(round_of(first)).into_iter().flat_map(|(reference, value)| {
            rounds::patterns(&first.name, reference, value)
                .into_iter()
                .map(move |pattern| (reference, pattern))
        });
        patterns.find_map(|(reference, pattern)| {
            let served = rounds.iter().map(|&round| {
                let name = pattern.replace(reference, values(round).get(reference)?);
                left.find(round, name, first)
            });
            let served: Vec<&Addition> = served.collect::<Option<_>>()?;
            let covers_first = served.iter().any(|other| ptr::eq(*other, first));
            if covers_first { Some((pattern, served)) } else { None }
        })
    }

    /// Returns the lines that add one prerequisite to a `block` that is read several times, as in a
    /// loop. `additions` has an entry for each reading that needs the prerequisite.
    ///
    /// The other readings must not fail or rerun because of it. So each `prev` line uses a
    /// conditional expansion, which yields the prerequisite in one reading only. A plain `prev NAME`
    /// is used if every reading needs the prerequisite, or if it cannot harm the others.
    fn for_some_rounds(
        &mut self,
        block: &LoggedBlock,
        additions: &[&'a Addition],
        has_prerequisite: bool,
    ) -> Vec<Line> {
        let rounds = self.mamfiles.rounds(block);
        let first = additions[0];
        let only_waits = matches!(first.prerequisite, Prerequisite::Awaited(_));
        let is_harmless = |round: &BlockReading| match first.prerequisite {
            Prerequisite::Awaited(needed) => {
                round.run == first.run
                    && self.build_log.runs[first.run].precedes(needed, round.rule)
            }
            _ => false,
        };
        if additions.len() >= rounds.len() || rounds.iter().all(is_harmless) {
            return written_for(additions, prev(&first.name));
        }
        let sigil = self.mamfiles.sigil;
        let otherwise = if has_prerequisite { format!("{sigil}{{<}}") } else { NOTHING.to_owned() };
        if !has_prerequisite {
            for round in rounds {
                let rule =
                    |writer: &Self, text: &Mamfile| writer.nested(text, NOTHING, " virtual", &[]);
                self.declare_at_top(round.run, NOTHING, additions, rule);
            }
        }
        let reference = rounds::distinguishing_reference(self.build_log, self.mamfiles, rounds);
        let line = |addition: &&Addition| {
            let values = rounds::values(self.build_log, self.mamfiles, round_of(addition));
            let target = self.build_log.runs[addition.run].name(addition.site).to_str_lossy();
            let (start, value) =
                match reference.and_then(|reference| values.get_key_value(reference)) {
                    Some((reference, value)) => {
                        (reference.trim_end_matches('}').to_owned(), value.to_string())
                    }
                    None => (
                        format!("{sigil}{{@"),
                        format!("{target}{}", if only_waits { ".wait" } else { "" }),
                    ),
                };
            let choice = format!("{start}?{value}?{}?{otherwise}?}}", first.name);
            written_for(&[addition], prev(&choice))
        };
        additions.iter().flat_map(line).collect()
    }

    /// Declares `name` once, before the first block of the run's Mamfile. In that place, the declared
    /// rule does not become a prerequisite of any rule.
    fn declare_at_top(
        &mut self,
        run: RunId,
        name: &'a str,
        additions: &[&Addition],
        lines: impl Fn(&Self, &Mamfile) -> Vec<Line>,
    ) {
        let mamfile = self.build_log.runs[run].mamfile.as_path();
        let Some(text) = self.mamfiles.texts.get(mamfile) else { return };
        let opens =
            |line: &Vec<u8>| matches!(command_of(line), b"make" | b"makp" | b"loop" | b"incl");
        let first = text.lines.iter().position(opens).map_or(1, |index| index + 1);
        let lines = if self.declared_at_top.insert((mamfile, name)) {
            lines(self, text)
        } else {
            Vec::new()
        };
        let lines = indented(indentation(text.line(first)), &lines);
        // Insert above the comments that belong to the first block. But comments that start at line 1
        // are the heading of the file, so insert below those.
        let first_comment = text.above_comments(first);
        let line = if first_comment > 1 { first_comment } else { first };
        self.edit_before(mamfile, line, additions).lines.extend(lines);
    }
}

fn prev_of_each(additions: &[&Addition]) -> Vec<Line> {
    let mut by_name: BTreeMap<&str, Vec<&Addition>> = BTreeMap::new();
    for &addition in additions {
        by_name.entry(&addition.name).or_default().push(addition);
    }
    by_name.iter().flat_map(|(name, served)| written_for(served, prev(name))).collect()
}

fn prev(name: &str) -> Vec<Line> {
    vec![Line::new(format!("prev {name}"))]
}

/// Returns the line before which a new prerequisite goes, in the block that ends at line `done`. That
/// is normally the first of the `exec` lines at the end of the block. It is the `done` line if there
/// are no such `exec` lines. It is also the `done` line if they use `%{<}`, `%{^}` or `%{?}`, because
/// the new prerequisite would change those values.
fn before_plain_action(text: &Mamfile, done: usize) -> usize {
    let is_code = |line: &usize| matches!(command_of(text.line(*line)), b"exec" | b"note" | b"");
    let tail: Vec<usize> = (1..done).rev().take_while(is_code).collect();
    let first = tail.iter().rfind(|line| command_of(text.line(**line)) == b"exec");
    let uses_prerequisites = tail.iter().any(|&line| lists_prerequisites(text.line(line)));
    match first {
        Some(&line) if !uses_prerequisites => text.above_comments(line),
        _ => done,
    }
}

fn indented(by: &str, lines: &[Line]) -> Vec<Line> {
    let mut lines = lines.to_vec();
    for line in &mut lines {
        line.text.insert_str(0, by);
    }
    lines
}
