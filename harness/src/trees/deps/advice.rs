//! The lines that would mend what a run lacks, with as few edits as may be.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake::internals::text::words;

use super::account::Block;
use super::hazards::{Hazard, Kind, Survey};
use super::hosts::{self, Uses};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edit {
    pub mamfile: PathBuf,
    pub line: usize,
    /// Whether `text` takes the place of that line, or follows it.
    pub replaces: bool,
    pub text: Vec<u8>,
}

/// A name, and whether a rule has it already.
type Need = (Vec<u8>, bool);

#[derive(Default)]
struct Remedy {
    edits: Vec<Edit>,
    /// With a reference in it. It serves instead if every rule of that line calls for the same.
    general: Option<(Edit, usize)>,
}

struct Adviser<'a> {
    survey: &'a Survey<'a>,
    uses: &'a Uses<'a>,
    mamfiles: HashMap<&'a Path, Vec<Vec<u8>>>,
    /// The rules that each line has opened in this run.
    rounds: HashMap<(&'a Path, usize), Vec<usize>>,
    needs: BTreeSet<(usize, Need)>,
    /// How many rules are to get each need.
    takers: HashMap<Need, usize>,
    lacks_makp: bool,
}

/// The edits for each hazard of each survey. `may_be_old` if the tree's own `mamake` may not know `makp`.
pub fn for_all(surveys: &[Survey], may_be_old: bool) -> Vec<Vec<Edit>> {
    let mut uses = Uses::new();
    let rules = surveys.iter().flat_map(|survey| survey.run.rules.values());
    for block in rules.filter_map(|rule| rule.block.as_ref()) {
        *uses.entry((&block.mamfile, block.line)).or_default() += 1;
    }
    let faulty = surveys.iter().filter(|survey| !survey.hazards.is_empty());
    let remedies: Vec<(usize, Remedy)> = faulty
        .enumerate()
        .flat_map(|(run, survey)| {
            remedies(survey, &uses, may_be_old).into_iter().map(move |remedy| (run, remedy))
        })
        .collect();
    let mut callers: BTreeMap<Edit, BTreeSet<(usize, usize)>> = BTreeMap::new();
    for (run, (edit, rule)) in
        remedies.iter().filter_map(|(run, remedy)| Some((run, remedy.general.as_ref()?)))
    {
        callers.entry(edit.clone()).or_default().insert((*run, *rule));
    }
    let chosen = remedies.into_iter().map(|(_, Remedy { edits, general })| match general {
        Some((edit, _)) if callers[&edit].len() == uses[&(edit.mamfile.as_path(), edit.line)] => {
            vec![edit]
        }
        _ => edits,
    });
    chosen.collect()
}

fn remedies(survey: &Survey, uses: &Uses, may_be_old: bool) -> Vec<Remedy> {
    let (mamfiles, rounds, needs, takers) = Default::default();
    let mut adviser = Adviser { survey, uses, mamfiles, rounds, needs, takers, lacks_makp: false };
    adviser.read_mamfiles(may_be_old);
    let wishes = survey.hazards.iter().zip(hosts::rules_to_edit(survey, uses));
    let wishes: Vec<Option<(usize, Need)>> =
        wishes.map(|(hazard, rule)| Some((rule, adviser.need(hazard)?))).collect();
    adviser.needs = wishes.iter().flatten().cloned().collect();
    for (_, need) in &adviser.needs {
        *adviser.takers.entry(need.clone()).or_default() += 1;
    }
    let remedy = |(rule, need): &(usize, Need)| adviser.remedy(*rule, need);
    wishes.iter().map(|wish| wish.as_ref().and_then(remedy).unwrap_or_default()).collect()
}

impl<'a> Adviser<'a> {
    fn read_mamfiles(&mut self, may_be_old: bool) {
        let run = self.survey.run;
        for (rule, block) in
            (0..run.rules.len()).filter_map(|rule| Some((rule, run.rules[rule].block.as_ref()?)))
        {
            self.rounds.entry((&block.mamfile, block.line)).or_default().push(rule);
        }
        for file in self.rounds.keys().map(|(file, _)| *file).chain([run.mamfile.as_path()]) {
            // A Mamfile may have come from a pipe.
            let read =
                || Some(file).filter(|file| file.is_file()).and_then(|file| fs::read(file).ok());
            let lines = || read().unwrap_or_default().lines().map(<[u8]>::to_vec).collect();
            self.mamfiles.entry(file).or_insert_with(lines);
        }
        let is_makp = |line: &Vec<u8>| words(line).next() == Some(b"makp");
        self.lacks_makp = may_be_old && !self.mamfiles.values().flatten().any(is_makp);
    }

    fn block(&self, rule: usize) -> Option<&'a Block> {
        self.survey.run.rules[rule].block.as_ref()
    }

    fn line(&self, block: &Block) -> &[u8] {
        let lines = self.mamfiles.get(block.mamfile.as_path());
        lines
            .and_then(|lines| lines.get(block.line.checked_sub(1)?))
            .map_or(b"", |line| line.trim_ascii())
    }

    fn need(&self, hazard: &Hazard) -> Option<Need> {
        let Survey { account, run, .. } = self.survey;
        let file = &account.files[hazard.file];
        let below =
            |folder: &Path| Some(file.strip_prefix(folder).ok()?.as_os_str().as_encoded_bytes());
        let mut name = match (hazard.kind, hazard.needed) {
            (Kind::Unused, _) => return None,
            (_, Some(rule)) => return Some((self.with_root(run.name(rule)), true)),
            _ => match run.homes.iter().find_map(|home| below(home)) {
                Some(name) => name.to_vec(),
                None => self.with_root(file.as_os_str().as_encoded_bytes()),
            },
        };
        // A later line declares it, and may not do so twice. Under another spelling it is another rule.
        if run.rules.contains_key(&name)
            || name.starts_with(b"%{")
                && run.rules.contains_key(file.as_os_str().as_encoded_bytes())
        {
            let last = name.rfind_byte(b'/').map_or(0, |slash| slash + 1);
            name.splice(last..last, *b"./");
        }
        Some((name, false))
    }

    /// An absolute name must not hold the path of the copy.
    fn with_root(&self, name: &[u8]) -> Vec<u8> {
        let (run, path) = (self.survey.run, mamake::internals::text::path(name));
        let sigil = if self.lacks_makp { '$' } else { '%' };
        let rooted = run.roots.iter().find_map(|(variable, root)| {
            Some(Path::new(&format!("{sigil}{{{variable}}}")).join(path.strip_prefix(root).ok()?))
        });
        let climbing = || {
            let mut ways_up = run.homes[0].ancestors().enumerate().filter(|_| path.is_absolute());
            ways_up.find_map(|(up, top)| {
                Some(Path::new(&"../".repeat(up)).join(path.strip_prefix(top).ok()?))
            })
        };
        let is_known = run.rules.contains_key(name);
        let spelled = if is_known { rooted } else { rooted.or_else(climbing) };
        spelled.map_or(name.to_vec(), |path| path.into_os_string().into_encoded_bytes())
    }

    fn remedy(&self, rule: usize, need @ (name, is_rule): &Need) -> Option<Remedy> {
        let block = self.block(rule)?;
        let edit = |replaces: bool, text: Vec<u8>| Edit {
            mamfile: block.mamfile.clone(),
            line: block.line,
            replaces,
            text,
        };
        let (declaration, own) = self.lines_for(rule, need)?;
        let own = match words(self.line(block)).next() {
            Some(b"makp" | b"prev") => {
                let needs = self.needs.range((rule, Need::default())..(rule + 1, Need::default()));
                let lines = needs.filter_map(|(_, need)| {
                    Some([b"\t", &self.lines_for(rule, need)?.1[..], b"\n"].concat())
                });
                edit(
                    true,
                    [b"make", &self.line(block)[4..], b"\n", &bstr::concat(lines), b"done"]
                        .concat(),
                )
            }
            _ => edit(false, own),
        };
        let variable =
            self.variable(rule).filter(|(_, value)| name.contains_str(value) && !own.replaces);
        let general = variable.map(|(reference, value)| {
            let name = name.replace(value, reference);
            (
                edit(
                    false,
                    if *is_rule { [b"prev ", &name[..]].concat() } else { self.declaration(&name) },
                ),
                rule,
            )
        });
        Some(Remedy { edits: declaration.into_iter().chain([own]).collect(), general })
    }

    fn declaration(&self, name: &[u8]) -> Vec<u8> {
        if self.lacks_makp {
            [b"make ", name, b"\ndone ", name].concat()
        } else {
            [b"makp ", name].concat()
        }
    }

    /// The line for the block of `rule`, and what must precede every block if several are to have it.
    fn lines_for(
        &self,
        rule: usize,
        need @ (name, is_rule): &Need,
    ) -> Option<(Option<Edit>, Vec<u8>)> {
        let (run, block) = (self.survey.run, self.block(rule)?);
        let place = (block.mamfile.as_path(), block.line);
        let (rounds, uses) = (&self.rounds[&place], self.uses[&place]);
        if !is_rule && uses == 1 && self.takers[need] == 1 {
            return Some((None, self.declaration(name)));
        }
        let order = |rule: usize| self.block(rule).map(|block| block.order);
        let is_made_in_loop =
            run.rules.get_index_of(name).is_some_and(|needed| order(needed) >= order(rounds[0]));
        let mut line = [b"prev ", &name[..]].concat();
        // Another round, or another leaf, would not know the name.
        if let Some((reference, value)) =
            self.variable(rule).filter(|_| is_made_in_loop || uses > rounds.len())
        {
            line =
                [&reference[..reference.len() - 1], b"?", value, b"?", &line, b"?note?}"].concat();
        }
        let opens = |line: &Vec<u8>| {
            matches!(words(line).next(), Some(b"make" | b"makp" | b"loop" | b"incl"))
        };
        let at_the_top = || {
            let line = self.mamfiles[run.mamfile.as_path()].iter().position(opens).unwrap_or(0);
            Edit {
                mamfile: run.mamfile.clone(),
                line,
                replaces: false,
                text: self.declaration(name),
            }
        };
        Some(((!is_rule).then(at_the_top), line))
    }

    /// The last reference in the name of `rule` as it is written, and its value, if that line has other rules too.
    fn variable(&self, rule: usize) -> Option<(&[u8], &[u8])> {
        let block = self
            .block(rule)
            .filter(|block| self.uses[&(block.mamfile.as_path(), block.line)] > 1)?;
        let written = words(self.line(block)).nth(1)?;
        let (start, end) =
            (written.rfind_byte(b'{')?.checked_sub(1)?, written.rfind_byte(b'}')? + 1);
        let rest = self.survey.run.name(rule).strip_suffix(&written[end..])?;
        // What an earlier reference stands for is not known, but the text after that is.
        let value = match written[..start].rsplit_once_str("}") {
            Some((_, between)) => rest.rsplit_once_str(between)?.1,
            None => rest.strip_prefix(&written[..start])?,
        };
        Some((written.get(start..end)?, value)).filter(|_| !value.is_empty())
    }
}
