//! The lines that would mend what a run lacks, with as few edits as may be.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use mamake::internals::text::words;

use super::account::Block;
use super::hazards::{Hazard, Kind, Survey};

/// So many readers must share a header before its rule is the place to mend them.
const FEWEST_SHARERS: usize = 3;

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

struct Adviser<'a> {
    survey: &'a Survey<'a>,
    mamfiles: HashMap<&'a Path, Vec<Vec<u8>>>,
    /// The rules that each line has opened: several, if it is in a loop.
    namesakes: HashMap<(&'a Path, usize), Vec<usize>>,
    needs: BTreeSet<(usize, Need)>,
    /// How many rules are to get each need.
    takers: HashMap<Need, usize>,
    lacks_makp: bool,
}

/// The edits for each hazard. `may_be_old` if the tree's own `mamake` may not know `makp`.
pub fn for_each(survey: &Survey, may_be_old: bool) -> Vec<Vec<Edit>> {
    let (mamfiles, namesakes, needs, takers) = Default::default();
    let mut adviser = Adviser { survey, mamfiles, namesakes, needs, takers, lacks_makp: false };
    if !survey.hazards.is_empty() {
        adviser.read_mamfiles(may_be_old);
    }
    let wishes = survey.hazards.iter().zip(adviser.rules_to_edit());
    let wishes: Vec<Option<(usize, Need)>> =
        wishes.map(|(hazard, rule)| Some((rule, adviser.need(hazard)?))).collect();
    adviser.needs = wishes.iter().flatten().cloned().collect();
    for (_, need) in &adviser.needs {
        *adviser.takers.entry(need.clone()).or_default() += 1;
    }
    let edits = |wish: &Option<(usize, Need)>| {
        wish.as_ref().and_then(|(rule, need)| adviser.edits(*rule, need))
    };
    wishes.iter().map(|wish| edits(wish).unwrap_or_default()).collect()
}

impl<'a> Adviser<'a> {
    fn read_mamfiles(&mut self, may_be_old: bool) {
        let run = self.survey.run;
        for (rule, block) in
            (0..run.rules.len()).filter_map(|rule| Some((rule, run.rules[rule].block.as_ref()?)))
        {
            self.namesakes.entry((&block.mamfile, block.line)).or_default().push(rule);
        }
        for file in self.namesakes.keys().map(|(file, _)| *file).chain([run.mamfile.as_path()]) {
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

    /// For each hazard, the rule that lacks something, or a header of it that others share.
    fn rules_to_edit(&self) -> Vec<usize> {
        let Survey { hazards, declared_reads, .. } = self.survey;
        let mut rules: Vec<usize> = hazards.iter().map(|hazard| hazard.lacking).collect();
        let mut groups: BTreeMap<(usize, Option<usize>), Vec<usize>> = BTreeMap::new();
        for (place, hazard) in
            hazards.iter().enumerate().filter(|(_, hazard)| hazard.kind != Kind::Unused)
        {
            groups.entry((hazard.file, hazard.needed)).or_default().push(place);
        }
        let mut readers: HashMap<usize, Vec<usize>> = HashMap::new();
        for (&reader, headers) in declared_reads {
            headers.iter().for_each(|&header| readers.entry(header).or_default().push(reader));
        }
        for ((file, needed), mut places) in
            groups.into_iter().filter(|(_, places)| places.len() >= FEWEST_SHARERS)
        {
            let mut sharers: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
            for &place in &places {
                let headers = declared_reads.get(&hazards[place].lacking).into_iter().flatten();
                headers.for_each(|&header| sharers.entry(header).or_default().push(place));
            }
            let mut headers: Vec<(usize, Vec<usize>)> = sharers.into_iter().collect();
            headers.retain(|(header, mended)| {
                mended.len() >= FEWEST_SHARERS
                    && self.can_hold(*header, file, needed, &readers[header])
            });
            // The header that names the file is the one that includes it.
            headers.sort_by_cached_key(|(header, mended)| {
                (mended.len(), self.mentions(*header, file))
            });
            for (header, mut mended) in headers.into_iter().rev() {
                mended.retain(|place| places.binary_search(place).is_ok());
                if mended.len() >= FEWEST_SHARERS {
                    mended.iter().for_each(|&place| rules[place] = header);
                    places.retain(|place| mended.binary_search(place).is_err());
                }
            }
        }
        rules
    }

    /// Whether `header` is a source in the user's own Mamfile, after `needed`, and brings `file` to nearly all who read it.
    fn can_hold(
        &self,
        header: usize,
        file: usize,
        needed: Option<usize>,
        readers: &[usize],
    ) -> bool {
        let Survey { account, run, .. } = self.survey;
        let Some(block) = self.block(header) else { return false };
        let mamfile =
            block.mamfile.canonicalize().ok().and_then(|path| account.files.get_index_of(&path));
        let actions = readers.iter().filter_map(|&reader| run.rules[reader].action);
        let takers = actions.filter(|&action| account.actions[action].touches.contains_key(&file));
        !run.rules[header].is_generated
            && mamfile.is_some_and(|mamfile| !account.writers.contains_key(&mamfile))
            && self.namesakes[&(block.mamfile.as_path(), block.line)].len() == 1
            && needed
                .and_then(|needed| self.block(needed))
                .is_none_or(|needed| needed.order < block.order)
            && takers.count() * 10 >= readers.len() * 9
    }

    fn mentions(&self, header: usize, file: usize) -> bool {
        let Survey { account, run, .. } = self.survey;
        let path = run.rules[header].found_elsewhere.clone().unwrap_or_else(|| run.target(header));
        let name = account.files[file].file_name().unwrap_or_default().as_encoded_bytes();
        path.is_file() && fs::read(path).is_ok_and(|text| text.contains_str(name))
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

    fn edits(&self, rule: usize, need: &Need) -> Option<Vec<Edit>> {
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
        Some(declaration.into_iter().chain([own]).collect())
    }

    /// The line for the block of `rule`, and what must precede every block if several are to have it.
    fn lines_for(
        &self,
        rule: usize,
        need @ (name, is_rule): &Need,
    ) -> Option<(Option<Edit>, Vec<u8>)> {
        let (run, block) = (self.survey.run, self.block(rule)?);
        let rounds = &self.namesakes[&(block.mamfile.as_path(), block.line)];
        let declare = |name: &[u8]| match self.lacks_makp {
            true => [b"make ", name, b"\ndone ", name].concat(),
            false => [b"makp ", name].concat(),
        };
        let refer = |name: &[u8]| [b"prev ", name].concat();
        let variable = self.loop_variable(rule).filter(|_| rounds.len() > 1);
        if let Some((reference, value)) = variable.filter(|(_, value)| name.contains_str(value)) {
            let has_its_like = |&round: &usize| {
                self.loop_variable(round).is_some_and(|(_, other)| {
                    self.needs.contains(&(round, (name.replace(value, other), *is_rule)))
                })
            };
            // The first few rounds speak for all, or long loops would take very long.
            if rounds.iter().take(20).all(has_its_like) {
                let name = name.replace(value, reference);
                return Some((None, if *is_rule { refer(&name) } else { declare(&name) }));
            }
        }
        if *is_rule {
            let order = |rule: usize| self.block(rule).map(|block| block.order);
            let is_made_in_loop = run
                .rules
                .get_index_of(name)
                .is_some_and(|needed| order(needed) >= order(rounds[0]));
            let only_this_round = variable.filter(|_| is_made_in_loop).map(|(reference, value)| {
                [&reference[..reference.len() - 1], b"?", value, b"?", &refer(name), b"?note?}"]
                    .concat()
            });
            return Some((None, only_this_round.unwrap_or_else(|| refer(name))));
        }
        if rounds.len() == 1 && self.takers[need] == 1 {
            return Some((None, declare(name)));
        }
        let opens = |line: &Vec<u8>| {
            matches!(words(line).next(), Some(b"make" | b"makp" | b"loop" | b"incl"))
        };
        let line = self.mamfiles[run.mamfile.as_path()].iter().position(opens).unwrap_or(0);
        Some((
            Some(Edit { mamfile: run.mamfile.clone(), line, replaces: false, text: declare(name) }),
            refer(name),
        ))
    }

    /// The one reference in the name of `rule` as it is written, and its value.
    fn loop_variable(&self, rule: usize) -> Option<(&[u8], &[u8])> {
        let written = words(self.line(self.block(rule)?)).nth(1)?;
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
