//! Tests variable expansion and the line reader on generated input. The tests call the interpreter's
//! code directly, without starting a process.

use std::collections::BTreeMap;

use bstr::ByteSlice;
use mamake::internals::stages::{Stages, read_lines};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;

/// A part of a line: literal text, `%{NAME}`, `%{NAME-TEXT}`, `%{NAME+TEXT}` or `%{NAME?TEXT?YES?NO?}`.
#[derive(Clone, Debug)]
enum Term {
    Text(&'static str),
    Value(&'static str),
    Fallback(&'static str, Vec<Term>),
    Replacement(&'static str, Vec<Term>),
    Compare(&'static str, &'static str, Vec<Term>, Vec<Term>),
}

type Values = BTreeMap<&'static str, &'static str>;

fn name() -> impl Strategy<Value = &'static str> {
    select(&["A", "B", "long_name", "x.y"][..])
}

fn terms() -> impl Strategy<Value = Vec<Term>> {
    let text = select(&["a", " ", "-", "+b", "|", "@", "=:", "% ", "$ ", "<{}>", "'"][..]);
    let leaf = prop_oneof![4 => text.prop_map(Term::Text), 1 => name().prop_map(Term::Value)];
    let term = leaf.prop_recursive(5, 40, 3, |inner| {
        let part = || vec(inner.clone(), 0..3);
        prop_oneof![
            (name(), part()).prop_map(|(name, text)| Term::Fallback(name, text)),
            (name(), part()).prop_map(|(name, text)| Term::Replacement(name, text)),
            (name(), select(&["", "a", "ab", "*"][..]), part(), part())
                .prop_map(|(name, text, yes, no)| Term::Compare(name, text, yes, no)),
        ]
    });
    vec(term, 0..4)
}

/// Returns `terms` as they are written in a Mamfile.
fn to_source_text(terms: &[Term]) -> String {
    let texts = terms.iter().map(|term| match term {
        Term::Text(text) => text.to_string(),
        Term::Value(name) => format!("%{{{name}}}"),
        Term::Fallback(name, text) => format!("%{{{name}-{}}}", to_source_text(text)),
        Term::Replacement(name, text) => format!("%{{{name}+{}}}", to_source_text(text)),
        Term::Compare(name, text, yes, no) => {
            format!("%{{{name}?{text}?{}?{}?}}", to_source_text(yes), to_source_text(no))
        }
    });
    texts.collect()
}

/// Returns the expected expansion of `terms`, or `None` if the expansion must fail. This model
/// evaluates the syntax tree directly, so it shares no parsing code with the interpreter.
fn model_expansion(terms: &[Term], values: &Values) -> Option<String> {
    let or_empty = |name| values.get(name).copied().unwrap_or("");
    let expansions = terms.iter().map(|term| match term {
        Term::Text(text) => Some(text.to_string()),
        Term::Value(name) => values.get(name).map(|value| value.to_string()),
        Term::Fallback(name, text) if or_empty(name).is_empty() => model_expansion(text, values),
        Term::Fallback(name, _) => Some(or_empty(name).to_string()),
        Term::Replacement(name, _) if or_empty(name).is_empty() => Some(String::new()),
        Term::Replacement(_, text) => model_expansion(text, values),
        Term::Compare(name, "*", yes, no) => {
            model_expansion(if or_empty(name).is_empty() { no } else { yes }, values)
        }
        Term::Compare(name, text, yes, no) => {
            model_expansion(if or_empty(name) == *text { yes } else { no }, values)
        }
    });
    expansions.collect()
}

/// Generates arbitrary bytes, most of which are tokens that have a special meaning in a Mamfile.
fn tricky_bytes() -> impl Strategy<Value = Vec<u8>> {
    let tokens = [
        "%{", "${", "}", "{", "?", "-", "+", "|", "@", ":", "=", "[", "A", "B", "AR", "mam_libx",
        " ", "\r", "\n", "*", "loop ",
    ];
    let token = select(tokens.to_vec()).prop_map(|token| token.as_bytes().to_vec());
    let piece = prop_oneof![9 => token, 1 => vec(any::<u8>(), 1)];
    vec(piece, 0..24).prop_map(|pieces| pieces.concat())
}

fn lines_of(file: &[u8]) -> Result<Vec<Vec<u8>>, Vec<u8>> {
    let mut lines = Vec::new();
    read_lines(file, |line| lines.push(line.to_vec())).map(|()| lines)
}

proptest! {
    #![proptest_config(crate::seeded(3000))]

    #[test]
    fn expansion_agrees_with_the_model(
        terms in terms(),
        values in btree_map(name(), select(&["", "a", "ab", "a b", "?-+}", "*"][..]), 0..6),
        level in 0..=5u8,
    ) {
        let stages = Stages::new(level, values.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())));
        let expanded = stages.expand(to_source_text(&terms).as_bytes()).ok();
        let expanded = expanded.map(|bytes| String::from_utf8(bytes).unwrap());
        prop_assert_eq!(expanded, model_expansion(&terms, &values), "{}", to_source_text(&terms));
    }

    #[test]
    fn any_line_expands_and_parses_or_is_refused_with_a_message(
        line in tricky_bytes(), a in tricky_bytes(), b in tricky_bytes(), level in 0..=5u8,
    ) {
        let stages = Stages::new(level, [(&b"A"[..], &a[..]), (b"B", &b), (b"mam_libx", &b)]);
        match stages.expand(&line) {
            Ok(expanded) => {
                prop_assert!(line.contains(&b'{') || expanded == line, "plain text has changed");
                prop_assert!(!stages.is_command(&expanded) || expanded[..4].iter().all(u8::is_ascii_lowercase));
            }
            Err(message) => prop_assert!(!message.is_empty()),
        }
    }

    #[test]
    fn any_file_is_read_whole_or_refused_with_a_message(file in tricky_bytes()) {
        match lines_of(&file) {
            Ok(lines) => prop_assert_eq!(lines.len(), file.split_inclusive(|&byte| byte == b'\n').count()),
            Err(message) if message.contains_str("(CR)") => {
                prop_assert!(file.lines().any(|line| line.split_once_str("\r").is_some_and(|(_, rest)| rest.contains_str("loop"))));
            }
            Err(message) => prop_assert!(!message.is_empty() && (file.contains(&0) || file[0] >= 0xFE)),
        }
    }
}
