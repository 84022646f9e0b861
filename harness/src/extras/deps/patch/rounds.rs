//! Tells the rounds of a block apart. A block in a loop or in a shared include is read several times,
//! and each reading is a round. Rounds are identified by the values of the variables in the name of
//! the block's target.

use std::collections::{BTreeMap, HashSet};

use bstr::ByteSlice;

use super::mamfiles::{BlockReading, Mamfiles};
use crate::extras::deps::build_log::BuildLog;

/// Maps the text of a plain variable reference, such as `%{n}`, to the variable's value.
pub type Values<'a> = BTreeMap<&'a str, &'a str>;

/// Infers the values that variables had in `round`, which is one reading of a block. It compares the
/// target's name in the Mamfile with the expanded name. For example, if `%{n}.o` was expanded to
/// `main.o`, then `%{n}` was `main`.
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

/// Finds the variable values that turn `written`, such as `%{n}.o`, into `name`, such as `main.o`.
/// Matching goes from right to left. A name may begin with a folder path, and a search from the left
/// could mistake part of that path for the text between two references.
fn unify<'a>(mut written: &'a str, mut name: &'a str) -> Option<Values<'a>> {
    let mut values = Values::new();
    while let Some(end) = written.rfind('}') {
        let start = written[..end].rfind('{')?.checked_sub(1)?;
        let before = written.get(..start)?;
        let reference = written.get(start..=end)?;
        name = name.strip_suffix(&written[end + 1..])?;
        let length = match before.rsplit_once('}') {
            Some((_, "")) => break,
            Some((_, between)) => name.rfind(between)? + between.len(),
            None => before.len(),
        };
        let is_plain = written[start + 2..end]
            .chars()
            .all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
        let value = name.get(length..)?;
        if is_plain && !value.is_empty() {
            values.insert(reference, value);
        }
        written = before;
        name = name.get(..length)?;
    }
    Some(values)
}

/// Returns a reference in the target's name, such as `%{n}`, that has a different value in each of
/// `rounds`. A round is one reading of a block, for example one iteration of a loop.
pub fn distinguishing_reference<'a>(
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

/// Returns the ways to write `name` with `reference` in place of `value`: first each occurrence alone,
/// and then all together if there are several. For example, `a/a.h` with `%{n}` for `a` gives
/// `%{n}/a.h`, `a/%{n}.h` and `%{n}/%{n}.h`.
pub fn patterns(name: &str, reference: &str, value: &str) -> Vec<String> {
    let at = |(start, _): (usize, &str)| {
        format!("{}{reference}{}", &name[..start], &name[start + value.len()..])
    };
    let mut patterns: Vec<String> = name.match_indices(value).map(at).collect();
    if patterns.len() > 1 {
        patterns.push(name.replace(value, reference));
    }
    patterns
}
