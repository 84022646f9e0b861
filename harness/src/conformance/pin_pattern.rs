//! A pin records exactly how a case is known to fail, and its values may contain wildcards. This
//! module matches those wildcards, and chooses the wildcards for a new pin.
//!
//! The function `like` in `harness/bundle/helper.c` must match in the same way.

use std::collections::BTreeSet;

const ANY: &str = "{{any}}";
/// The wildcard for one or more digits.
const NUMBER: &str = "{{number}}";
/// The wildcard for one or more ASCII letters and digits.
const WORD: &str = "{{word}}";

pub fn matches(mut pattern: &str, text: &str) -> bool {
    let text = text.as_bytes();
    // This set holds the length of each prefix of `text` that matches the pattern read so far.
    let mut ends: BTreeSet<usize> = BTreeSet::from([0]);
    while let Some(first) = pattern.chars().next() {
        let wildcard = [ANY, NUMBER, WORD].into_iter().find(|name| pattern.starts_with(name));
        let (piece, rest) = pattern.split_at(wildcard.map_or(first.len_utf8(), str::len));
        let mut next: BTreeSet<usize> = BTreeSet::new();
        for start in ends {
            let rest_of_text = text[start..].iter();
            let (shortest, longest) = match wildcard {
                Some(NUMBER) => (1, rest_of_text.take_while(|byte| byte.is_ascii_digit()).count()),
                Some(WORD) => {
                    (1, rest_of_text.take_while(|byte| byte.is_ascii_alphanumeric()).count())
                }
                Some(_) => (0, rest_of_text.len()),
                None if text[start..].starts_with(piece.as_bytes()) => (piece.len(), piece.len()),
                None => continue,
            };
            next.extend(start + shortest..=start + longest);
        }
        ends = next;
        pattern = rest;
    }
    ends.contains(&text.len())
}

/// Returns patterns that match `values`, which come from several runs of the same step. The patterns
/// also match other process ids and other names of temporary files, but nothing else.
pub fn generalised(values: &BTreeSet<String>) -> BTreeSet<String> {
    if let Some(pattern) = with_varying_numbers(values) {
        return BTreeSet::from([pattern]);
    }
    values.iter().map(|value| with_varying_words(value, values)).collect()
}

/// Splits `text` wherever `is_member` changes from true to false or back.
fn runs(text: &str, is_member: fn(&u8) -> bool) -> Vec<&str> {
    let chunks = text.as_bytes().chunk_by(|one, next| is_member(one) == is_member(next));
    // `is_member` is true only for ASCII bytes, so every chunk is valid UTF-8.
    chunks.filter_map(|chunk| str::from_utf8(chunk).ok()).collect()
}

fn is_number(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Returns one pattern that matches all of `values`, if they differ only in numbers.
fn with_varying_numbers(values: &BTreeSet<String>) -> Option<String> {
    let mut all = values.iter().map(|value| runs(value, u8::is_ascii_digit));
    let first = all.next()?;
    let mut pattern = first.clone();
    for other in all {
        if other.len() != first.len() {
            return None;
        }
        for (index, run) in other.into_iter().enumerate() {
            if run != first[index] {
                if !is_number(run) || !is_number(first[index]) {
                    return None;
                }
                pattern[index] = NUMBER;
            }
        }
    }
    Some(pattern.concat())
}

/// Returns `value` with some words replaced by wildcards. A word is replaced if it looks generated,
/// like a process id or a temporary name, and at least one of `values` lacks it.
fn with_varying_words(value: &str, values: &BTreeSet<String>) -> String {
    let words_of = |text| runs(text, u8::is_ascii_alphanumeric);
    let mut pattern = String::new();
    for word in words_of(value) {
        let varies = values.iter().any(|other| !words_of(other).contains(&word));
        let looks_generated =
            word.bytes().skip(1).any(|byte| byte.is_ascii_digit() || byte.is_ascii_uppercase());
        if varies && is_number(word) && word.len() > 1 {
            pattern += NUMBER;
        } else if varies && looks_generated {
            pattern += WORD;
        } else {
            pattern += word;
        }
    }
    pattern
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn patterns_for(values: &[&str]) -> Vec<String> {
        generalised(&values.iter().map(|&value| value.to_owned()).collect()).into_iter().collect()
    }

    #[test]
    fn only_what_varies_becomes_a_wildcard() {
        assert_eq!(patterns_for(&["7\n", "8\n"]), ["{{number}}\n"]);
        assert_eq!(patterns_for(&["pid31 at 5", "pid7 at 5"]), ["pid{{number}} at 5"]);
        assert_eq!(patterns_for(&["tmp.aX3f x2", "tmp.Qr7z x2"]), ["tmp.{{word}} x2"]);
        assert_eq!(patterns_for(&["early", "late"]), ["early", "late"]);
    }

    #[test]
    fn a_number_is_no_other_text() {
        assert!(matches("é{{number}}1.{{word}}", "é111.a1"));
        for text in ["", "\n", "x\n", "1\n2\n", "1 2\n"] {
            assert!(!matches("{{number}}\n", text), "{text:?}");
        }
        assert!(!matches("{{word}}", "two words"));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn new_patterns_allow_their_samples_and_no_further_line(
            values in prop::collection::btree_set("[ab1-3Z. é\n]{0,8}", 1..5)
        ) {
            let patterns = generalised(&values);
            let allows = |text: &str| patterns.iter().any(|pattern| matches(pattern, text));
            for value in &values {
                prop_assert!(allows(value));
                let longer = value.clone() + "\n+";
                prop_assert!(!allows(&longer));
            }
        }
    }
}
