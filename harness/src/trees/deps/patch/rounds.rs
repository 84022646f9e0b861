//! Tells the rounds of a block apart, by the reference in its target's name.

use bstr::ByteSlice;

use super::mamfiles::{Mamfiles, Round};
use crate::trees::deps::account::Account;

pub struct Variable {
    /// Such as `%{n}`.
    pub reference: String,
    pub value: String,
}

impl Variable {
    /// The last reference in the name as it is written, if that is a plain one.
    pub fn of(account: &Account, mamfiles: &Mamfiles, round: Round) -> Option<Variable> {
        let run = &account.runs[round.run];
        let written = mamfiles.written_name(run.block(round.rule)?)?;
        let (start, end) = (written.rfind('{')?.checked_sub(1)?, written.rfind('}')? + 1);
        let (before, reference) = (written.get(..start)?, written.get(start..end)?);
        let rest = run.name(round.rule).to_str().ok()?.strip_suffix(&written[end..])?;
        // What an earlier reference stands for is not known, but the text after that is.
        let value = match before.rsplit_once('}') {
            Some((_, between)) => rest.rsplit_once(between)?.1,
            None => rest.strip_prefix(before)?,
        };
        let name = reference.get(2..reference.len() - 1)?;
        let is_plain = name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
        (is_plain && !value.is_empty())
            .then(|| Variable { reference: reference.to_owned(), value: value.to_owned() })
    }

    /// The ways to write `name` with the reference: in all places, or in one.
    pub fn patterns_of(&self, name: &str) -> Vec<String> {
        let at = |(start, _): (usize, &str)| {
            format!("{}{}{}", &name[..start], self.reference, &name[start + self.value.len()..])
        };
        let mut patterns: Vec<String> = name.match_indices(&self.value).map(at).collect();
        patterns.extend((patterns.len() > 1).then(|| name.replace(&self.value, &self.reference)));
        patterns
    }
}
