//! The words that may follow a target's name: `rules.attributes`, `rules.implicit` and
//! `rules.obsolete-attributes`.

use super::dialect::Tolerance;
use super::rules::Attributes;
use super::state::Interpreter;
use crate::diagnostic::{Cause, Result};
use crate::text;

impl Interpreter<'_, '_> {
    pub(super) fn parse_attributes(&self, mut words: &[u8]) -> Result<Attributes> {
        let dialect = self.build.dialect;
        let obsolete = dialect.obsolete_attributes();
        let mut attributes = Attributes::default();
        while !words.is_empty() {
            let (word, rest) = text::split_word(words);
            match word {
                b"dontcare" => attributes.dontcare = true,
                b"ignore" => attributes.ignore = true,
                b"notrace" => attributes.notrace = true,
                b"virtual" => attributes.is_virtual = true,
                b"implicit" if dialect.allows_implicit_attribute() => attributes.dontcare = true,
                b"generated" if obsolete == Tolerance::Accept => attributes.generated = true,
                b"archive" | b"generated" | b"joint" if obsolete != Tolerance::Refuse => {
                    // The original's warning quotes the rest of the line.
                    self.object(obsolete, Cause::DeprecatedAttribute.about(text::trim(words)))?;
                }
                _ => return Err(Cause::UnknownAttribute.about(word).into()),
            }
            words = rest;
        }
        Ok(attributes)
    }
}
