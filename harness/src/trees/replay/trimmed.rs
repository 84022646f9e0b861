//! Recognises the known bug `setv-trim` in the text of an action. The reference interpreter strips
//! blanks from the ends of a `setv` value, but an implementation with this bug keeps them. Its actions
//! therefore have extra blanks next to such values. Extra blanks anywhere else are a different bug.

use std::collections::BTreeSet;

use mamake_common::text::{is_blank, words};

/// The words next to which the reference interpreter has stripped blanks from a `setv` value. For
/// example, the value `"cc -O "` adds `-O` to `last_words`, and `" -g -w"` adds `-g` to `first_words`.
#[derive(Default)]
pub struct TrimmedValues {
    first_words: BTreeSet<Vec<u8>>,
    last_words: BTreeSet<Vec<u8>>,
}

impl TrimmedValues {
    /// Records a value. Pass the value as it was before its blanks were stripped.
    pub fn add(&mut self, value: &[u8]) {
        if value.first().copied().is_some_and(is_blank) {
            self.first_words.extend(words(value).next().map(<[u8]>::to_vec));
        }
        if value.last().copied().is_some_and(is_blank) {
            self.last_words.extend(words(value).last().map(<[u8]>::to_vec));
        }
    }

    /// Whether the action text `actual` is `expected` plus only such blanks as the reference
    /// interpreter has stripped from `setv` values. Each extra blank must come after one of
    /// `last_words` or before one of `first_words`.
    pub fn explain(&self, expected: &[u8], actual: &[u8]) -> bool {
        let mut matched = 0;
        for &byte in actual {
            if expected.get(matched) == Some(&byte) {
                matched += 1;
                continue;
            }
            let before = expected[..matched].trim_ascii_end();
            let after = expected[matched..].trim_ascii_start();
            let is_at_value = self.last_words.iter().any(|word| before.ends_with(word))
                || self.first_words.iter().any(|word| after.starts_with(word));
            if !is_blank(byte) || !is_at_value {
                return false;
            }
        }
        matched == expected.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_blanks_at_the_stripped_end_of_a_value_are_explained() {
        let mut trimmed = TrimmedValues::default();
        trimmed.add(b"cc -O ");
        trimmed.add(b" -g -w");
        let explains = |actual: &str| trimmed.explain(b"cc -O a -g -w b", actual.as_bytes());
        assert!(explains("cc -O  a  -g -w b"));
        assert!(!explains("cc  -O a -g -w b") && !explains("cc -O a -g -w  b"));
        assert!(!explains("cc -Oa -g -w b") && !explains("cc -O a -g -w"));
    }
}
