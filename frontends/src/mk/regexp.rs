//! Plan 9's regular expressions, as described in regexp(7). Of the matches that start furthest to
//! the left, the longest is chosen.

use bstr::ByteSlice;
use regex_automata::nfa::thompson::Compiler;
use regex_automata::nfa::thompson::pikevm::PikeVM;
use regex_automata::{Anchored, Input, MatchKind};
use regex_syntax::hir::{Capture, Hir, HirKind, Repetition};

use super::syntax::SyntaxError;

/// The regex library matches only valid UTF-8. So each invalid byte is represented by a private-use
/// character, whose code point is this constant plus the value of the byte.
const INVALID_BYTE_BASE: u32 = 0x10_FF00;

pub struct Regexp {
    /// The engine that finds where the leftmost match starts.
    leftmost: PikeVM,
    /// The engine that finds the longest match from that start.
    longest: PikeVM,
}

impl Regexp {
    pub fn new(pattern: &[u8]) -> Result<Regexp, SyntaxError> {
        let syntax_error = |cause: String| {
            let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("regular expression error; {cause}")
        };
        let parsed = regex_syntax::parse(&translated(&decoded(pattern)));
        let tree = longest_first(parsed.map_err(|error| syntax_error(error.to_string()))?);
        let automaton = Compiler::new()
            .build_from_hir(&tree)
            .map_err(|error| syntax_error(error.to_string()))?;
        let engine = |kind: MatchKind| {
            let config = PikeVM::config().match_kind(kind);
            let built = PikeVM::builder().configure(config).build_from_nfa(automaton.clone());
            built.map_err(|error| syntax_error(error.to_string()))
        };
        Ok(Regexp { leftmost: engine(MatchKind::LeftmostFirst)?, longest: engine(MatchKind::All)? })
    }

    /// Matches `name`, and returns the text of the whole match followed by the text of each group.
    pub fn groups(&self, name: &[u8]) -> Option<Vec<Vec<u8>>> {
        let text = decoded(name);
        let start = self.leftmost.find(&mut self.leftmost.create_cache(), &text)?.start();
        let input = Input::new(&text).range(start..).anchored(Anchored::Yes);
        let mut groups = self.longest.create_captures();
        self.longest.search(&mut self.longest.create_cache(), &input, &mut groups);
        let texts = groups.iter().map(|span| span.map_or("", |span| &text[span.range()]));
        Some(texts.map(encoded).collect())
    }
}

/// Sorts the branches of every alternation by their maximum length, longest first. The order
/// matters when two branches give the same overall match, because the regex library then takes the
/// capture groups from the earlier branch.
fn longest_first(tree: Hir) -> Hir {
    let each = |parts: &[Hir]| parts.iter().cloned().map(longest_first).collect::<Vec<Hir>>();
    let inner = |part: &Hir| Box::new(longest_first(part.clone()));
    match tree.kind() {
        HirKind::Capture(one) => Hir::capture(Capture { sub: inner(&one.sub), ..one.clone() }),
        HirKind::Repetition(one) => Hir::repetition(Repetition { sub: inner(&one.sub), ..*one }),
        HirKind::Concat(parts) => Hir::concat(each(parts)),
        HirKind::Alternation(parts) => {
            let mut parts = each(parts);
            parts.sort_by_key(|part| part.properties().maximum_len().map(std::cmp::Reverse));
            Hir::alternation(parts)
        }
        _ => tree,
    }
}

/// Translates a Plan 9 pattern to the syntax of the regex library. Every character that is not one
/// of Plan 9's few operators is written as a hexadecimal escape, so that it matches literally.
fn translated(pattern: &str) -> String {
    let mut result = String::new();
    let mut is_in_class = false;
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        let is_operator = match character {
            '^' if is_in_class => result.ends_with('['),
            _ if is_in_class => "-]".contains(character),
            _ => ".*+?[()|^$".contains(character),
        };
        if !is_operator {
            let literal =
                if character == '\\' { characters.next().unwrap_or('\\') } else { character };
            result += &format!("\\x{{{:x}}}", u32::from(literal));
        } else if character == '?' {
            // `?` is written as `{0,1}`, because the library would read `*?` as a non-greedy
            // repetition and `(?` as the start of flags.
            result += "{0,1}";
        } else {
            result.push(character);
            is_in_class = (is_in_class || character == '[') && character != ']';
        }
    }
    result
}

fn decoded(bytes: &[u8]) -> String {
    let stray = |&byte: &u8| char::from_u32(INVALID_BYTE_BASE + u32::from(byte));
    let chunks = ByteSlice::utf8_chunks(bytes);
    chunks
        .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().filter_map(stray)))
        .collect()
}

fn encoded(text: &str) -> Vec<u8> {
    bstr::concat(text.chars().map(|character| {
        match u32::from(character).checked_sub(INVALID_BYTE_BASE) {
            Some(byte) => vec![byte as u8],
            None => character.to_string().into_bytes(),
        }
    }))
}
