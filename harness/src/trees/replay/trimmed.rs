//! Distinguishes the deviation `setv-trim` from other differences in the blanks of an action. An
//! implementation with that deviation keeps blanks that the reference strips from the ends of a
//! value.

use std::collections::BTreeSet;

use mamake_common::text::{is_blank, words};

/// The first and last words of values from whose start or end the reference has stripped blanks.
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

    /// Whether `actual` differs from `expected` only by extra blanks, each of which is next to a word
    /// where the reference has stripped blanks.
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
