//! Parses the attributes that may follow the name of a target.

use mamake_common::text;

use super::dialect::Tolerance;
use super::rules::Attributes;
use super::state::Interpreter;
use crate::diagnostic::{Cause, Result};

impl Interpreter<'_, '_> {
    /// `rules.attributes`: attributes may come in any order, and an unknown one is an error.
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
                // `rules.implicit`: this is the old name of `dontcare`.
                b"implicit" if dialect.allows_implicit_attribute() => attributes.dontcare = true,
                // `rules.obsolete-attributes`: only `generated` has an effect, and only at level 0.
                b"generated" if obsolete == Tolerance::Accept => attributes.generated = true,
                b"archive" | b"generated" | b"joint" if obsolete != Tolerance::Refuse => {
                    // Quote the rest of the line in the message, as the original `mamake` does.
                    self.warn_or_refuse(
                        obsolete,
                        Cause::DeprecatedAttribute.about(text::trim(words)),
                    )?;
                }
                _ => return Err(Cause::UnknownAttribute.about(word).into()),
            }
            words = rest;
        }
        Ok(attributes)
    }
}
