//! Tells the rounds of a block apart, by the references in its target's name.

use std::collections::{BTreeMap, HashSet};

use bstr::ByteSlice;

use super::mamfiles::{BlockReading, Mamfiles};
use crate::extras::deps::build_log::BuildLog;

/// The value of each plain reference, such as `%{n}`.
pub type Values<'a> = BTreeMap<&'a str, &'a str>;

/// Holds the name as it is written against the name that the round has.
pub fn values<'a>(
    build_log: &'a BuildLog,
    mamfiles: &'a Mamfiles,
    round: BlockReading,
) -> Values<'a> {
    let run = &build_log.runs[round.run];
    let written = run.block(round.rule).and_then(|block| mamfiles.written_name(block));
    let names = written.zip(run.name(round.rule).to_str().ok());
    names.and_then(|(written, name)| unify(written, name)).unwrap_or_default()
}

/// From the end, since a folder at the start may hold any text.
fn unify<'a>(mut written: &'a str, mut name: &'a str) -> Option<Values<'a>> {
    let mut values = Values::new();
    while let Some(end) = written.rfind('}') {
        let start = written[..end].rfind('{')?.checked_sub(1)?;
        let (before, reference) = (written.get(..start)?, written.get(start..=end)?);
        name = name.strip_suffix(&written[end + 1..])?;
        let length = match before.rsplit_once('}') {
            Some((_, "")) => break,
            Some((_, between)) => name.rfind(between)? + between.len(),
            None => before.len(),
        };
        let is_plain = written[start + 2..end]
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
        let value = name.get(length..).filter(|value| is_plain && !value.is_empty());
        values.extend(value.map(|value| (reference, value)));
        (written, name) = (before, name.get(..length)?);
    }
    Some(values)
}

/// A reference that has another value in each round.
pub fn telling_reference<'a>(
    build_log: &'a BuildLog,
    mamfiles: &'a Mamfiles,
    rounds: &[BlockReading],
) -> Option<&'a str> {
    let all: Vec<Values> = rounds.iter().map(|&round| values(build_log, mamfiles, round)).collect();
    let differs = |reference: &&str| {
        let distinct: HashSet<&str> =
            all.iter().filter_map(|values| values.get(reference).copied()).collect();
        distinct.len() == all.len()
    };
    all.first()?.keys().copied().find(differs)
}

/// The ways to write `name` with `reference` for `value`: in one place, or in all.
pub fn patterns(name: &str, reference: &str, value: &str) -> Vec<String> {
    let at = |(start, _): (usize, &str)| {
        format!("{}{reference}{}", &name[..start], &name[start + value.len()..])
    };
    let mut patterns: Vec<String> = name.match_indices(value).map(at).collect();
    patterns.extend((patterns.len() > 1).then(|| name.replace(value, reference)));
    patterns
}
