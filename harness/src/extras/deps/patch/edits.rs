//! Turns the additions of a plan into lines of text, in each Mamfile's own style.
//!
//! A block in a loop, or in a file that several leaves include, is read in several *rounds*. A line
//! that is added to it must be right for all of them.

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

/// Where additions go.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Site<'a> {
    Before(&'a Location),
    /// By the line that opens it.
    Block(&'a Location),
}

/// A name in the Mamfile that a run starts with.
type Declared<'a> = (&'a Path, &'a str);

struct Writer<'a> {
    build_log: &'a BuildLog,
    mamfiles: &'a Mamfiles,
    edits: Edits,
    /// For each new source, the additions that name it, in the order in which they are read.
    users_of_source: HashMap<Declared<'a>, Vec<&'a Addition>>,
    declared_at_top: BTreeSet<Declared<'a>>,
}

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
    writer.edits.values_mut().for_each(Edit::explain_idioms);
    writer.edits
}

impl<'a> Writer<'a> {
    fn block(&self, addition: &Addition) -> Option<&'a LoggedBlock> {
        self.build_log.runs[addition.run].block(addition.site)
    }

    fn declared(&self, addition: &'a Addition) -> Declared<'a> {
        (&self.build_log.runs[addition.run].mamfile, &addition.name)
    }

    fn edit_before(&mut self, mamfile: &Path, line: usize, additions: &[&Addition]) -> &mut Edit {
        let edit = self
            .edits
            .entry(Location { mamfile: mamfile.to_owned(), line: line.saturating_sub(1) })
            .or_default();
        edit.needs.extend(additions.iter().flat_map(|addition| &addition.needs));
        edit
    }

    fn wait_before(&mut self, at: &Location, additions: &[&'a Addition]) {
        let Some(text) = self.mamfiles.texts.get(&at.mamfile) else { return };
        let is_read_again =
            |block: &&LoggedBlock| block.opened_at == *at && self.mamfiles.rounds(block).len() > 1;
        let in_loop = self.block(additions[0]).filter(is_read_again);
        let written_name = in_loop.and_then(|block| self.mamfiles.written_name(block));
        let (name, waits) = match in_loop.zip(written_name) {
            // Each round needs a block of another name, and may wait for another rule.
            Some((block, name)) => {
                (format!("{name}.wait"), self.lines_for(text, block, additions, false))
            }
            None => (format!("{}.done", additions[0].name), prev_of_each(additions)),
        };
        let lines = self.nested(text, &name, " virtual ignore", &waits);
        let lines = indented(indentation(text.line(at.line)), &lines);
        self.edit_before(&at.mamfile, text.above_comments(at.line), additions).lines.extend(lines);
    }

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
            let (name, waits) = (self.own_name(block), self.lines_for(text, block, &waits, false));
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

    /// For a line inside the block.
    fn own_name(&self, block: &LoggedBlock) -> String {
        let written = self.mamfiles.written_name(block).filter(|name| !name.contains('{'));
        written.map_or(format!("{}{{@}}", self.mamfiles.sigil), str::to_owned)
    }

    fn nested(&self, text: &Mamfile, name: &str, attributes: &str, inside: &[Line]) -> Vec<Line> {
        // On a `done`, the automatic variables are the block's own.
        let is_named = (text.names_done || self.mamfiles.lacks_makp) && !name.contains("{@");
        let mut lines = vec![Line::new(format!("make {name}{attributes}"))];
        lines.extend(indented(&text.step, inside));
        lines.push(Line::new(if is_named { format!("done {name}") } else { "done".to_owned() }));
        lines
    }

    fn declaration(&self, text: &Mamfile, name: &str, is_optional: bool) -> Vec<Line> {
        let attributes = if is_optional { " dontcare" } else { "" };
        match self.mamfiles.lacks_makp {
            true => self.nested(text, name, attributes, &[]),
            false => vec![Line::new(format!("makp {name}{attributes}"))],
        }
    }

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
                served.iter().for_each(|addition| self.ensure_declared(addition, is_optional));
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

    fn ensure_declared(&mut self, addition: &'a Addition, is_optional: bool) {
        if !self.declares(self.users_of_source[&self.declared(addition)][0]) {
            let declaration = |writer: &Self, text: &Mamfile| {
                let users = &writer.users_of_source[&writer.declared(addition)];
                written_for(users, writer.declaration(text, &addition.name, is_optional))
            };
            self.declare_at_top(addition.run, &addition.name, &[addition], declaration);
        }
    }

    /// The first block to name a source declares it, unless that block is read several times.
    fn declares(&self, addition: &'a Addition) -> bool {
        let first = self.users_of_source[&self.declared(addition)][0];
        let site = |addition: &Addition| self.block(addition).map(|block| &block.opened_at);
        site(first) == site(addition)
            && self.block(first).is_some_and(|block| self.mamfiles.rounds(block).len() == 1)
    }

    /// Looks for one name, such as `%{obj}.h`, that expands to a needed file in every round.
    /// Returns it, and the additions that it covers.
    fn for_every_round(
        &self,
        first: &Addition,
        block: &LoggedBlock,
        left: &Unwritten<'a>,
    ) -> Option<(String, Vec<&'a Addition>)> {
        let rounds = Some(self.mamfiles.rounds(block))
            .filter(|rounds| rounds.len() > 1 && rounds.len() <= left.count())?;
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
            served.iter().any(|other| ptr::eq(*other, first)).then_some((pattern, served))
        })
    }

    /// `additions` all have one name. The other rounds must neither fail on it, nor rerun for it.
    fn for_some_rounds(
        &mut self,
        block: &LoggedBlock,
        additions: &[&'a Addition],
        has_prerequisite: bool,
    ) -> Vec<Line> {
        let (rounds, first) = (self.mamfiles.rounds(block), additions[0]);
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
        let reference = rounds::telling_reference(self.build_log, self.mamfiles, rounds);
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

    /// Before the first block of the run's Mamfile, where it is no rule's prerequisite.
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
        // A comment that begins the file is its heading.
        let line = Some(text.above_comments(first)).filter(|&line| line > 1).unwrap_or(first);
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

/// The first of the `exec` lines that end a block, or else its `done`, where no action sees a new prerequisite.
fn before_plain_action(text: &Mamfile, done: usize) -> usize {
    let is_code = |line: &usize| matches!(command_of(text.line(*line)), b"exec" | b"note" | b"");
    let tail: Vec<usize> = (1..done).rev().take_while(is_code).collect();
    let first = tail.iter().rfind(|line| command_of(text.line(**line)) == b"exec");
    first
        .filter(|_| !tail.iter().any(|&line| lists_prerequisites(text.line(line))))
        .map_or(done, |&line| text.above_comments(line))
}

fn indented(by: &str, lines: &[Line]) -> Vec<Line> {
    let mut lines = lines.to_vec();
    lines.iter_mut().for_each(|line| line.text.insert_str(0, by));
    lines
}
