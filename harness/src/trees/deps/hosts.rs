//! Chooses the rule to edit, so that one line in a shared header's rule mends all who read it.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::Path;

use bstr::ByteSlice;

use super::hazards::{Kind, Survey};

/// So many readers must share a header before its rule is the place to mend them.
const FEWEST_SHARERS: usize = 3;

/// For each line of a Mamfile, how many rules it has opened in the whole build: several, if it is
/// in a loop, or in a file that several leaves include.
pub type Uses<'a> = HashMap<(&'a Path, usize), usize>;

/// For each hazard, the rule that lacks something, or a header of it that others share.
pub fn rules_to_edit(survey: &Survey, uses: &Uses) -> Vec<usize> {
    let Survey { hazards, declared_reads, .. } = survey;
    let is_alone = |rule: usize| {
        survey.run.rules[rule]
            .block
            .as_ref()
            .is_some_and(|block| uses[&(block.mamfile.as_path(), block.line)] == 1)
    };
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
                && is_alone(*header)
                && can_hold(survey, *header, file, needed, &readers[header])
        });
        // The header that names the file is the one that includes it.
        headers
            .sort_by_cached_key(|(header, mended)| (mended.len(), mentions(survey, *header, file)));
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
    survey: &Survey,
    header: usize,
    file: usize,
    needed: Option<usize>,
    readers: &[usize],
) -> bool {
    let Survey { account, run, .. } = survey;
    let Some(block) = run.rules[header].block.as_ref() else { return false };
    let mamfile = account.files.get_index_of(&block.mamfile);
    let actions = readers.iter().filter_map(|&reader| run.rules[reader].action);
    let takers = actions.filter(|&action| account.actions[action].touches.contains_key(&file));
    !run.rules[header].is_generated
        && mamfile.is_some_and(|mamfile| !account.writers.contains_key(&mamfile))
        && needed
            .and_then(|needed| run.rules[needed].block.as_ref())
            .is_none_or(|needed| needed.order < block.order)
        && takers.count() * 10 >= readers.len() * 9
}

fn mentions(survey: &Survey, header: usize, file: usize) -> bool {
    let Survey { account, run, .. } = survey;
    let path = run.rules[header].found_elsewhere.clone().unwrap_or_else(|| run.target(header));
    let name = account.files[file].file_name().unwrap_or_default().as_encoded_bytes();
    path.is_file() && fs::read(path).is_ok_and(|text| text.contains_str(name))
}
