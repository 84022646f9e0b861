//! The regular expressions of Plan 9's regexp(7), which take the longest match.

use bstr::ByteSlice;
use regex_automata::nfa::thompson::Compiler;
use regex_automata::nfa::thompson::pikevm::PikeVM;
use regex_automata::{Anchored, Input, MatchKind};
use regex_syntax::hir::{Capture, Hir, HirKind, Repetition};

use super::syntax::SyntaxError;

/// A byte that is no UTF-8 is one character, for which the one so far above it stands.
const STRAY_BYTES: u32 = 0x10_FF00;

pub struct Regexp {
    leftmost: PikeVM,
    longest: PikeVM,
}

impl Regexp {
    pub fn new(pattern: &[u8]) -> Result<Regexp, SyntaxError> {
        let fault = |cause: String| {
            let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("regular expression error; {cause}")
        };
        let parsed = regex_syntax::parse(&translated(&decoded(pattern)));
        let tree = longest_first(parsed.map_err(|error| fault(error.to_string()))?);
        let automaton =
            Compiler::new().build_from_hir(&tree).map_err(|error| fault(error.to_string()))?;
        let engine = |kind: MatchKind| {
            let config = PikeVM::config().match_kind(kind);
            let built = PikeVM::builder().configure(config).build_from_nfa(automaton.clone());
            built.map_err(|error| fault(error.to_string()))
        };
        Ok(Regexp { leftmost: engine(MatchKind::LeftmostFirst)?, longest: engine(MatchKind::All)? })
    }

    /// The whole match, and then each group.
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

/// Of two ways to the same match, the library takes the first, so a part is to try its longest first.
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

/// In the library's syntax. All but Plan 9's few operators is spelled by its number.
fn translated(pattern: &str) -> String {
    let (mut result, mut is_in_class) = (String::new(), false);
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
            // To the library, `*?` would ask for the shortest match, and `(?` begin its flags.
            result += "{0,1}";
        } else {
            result.push(character);
            is_in_class = (is_in_class || character == '[') && character != ']';
        }
    }
    result
}

fn decoded(bytes: &[u8]) -> String {
    let stray = |&byte: &u8| char::from_u32(STRAY_BYTES + u32::from(byte));
    let chunks = ByteSlice::utf8_chunks(bytes);
    chunks
        .flat_map(|chunk| chunk.valid().chars().chain(chunk.invalid().iter().filter_map(stray)))
        .collect()
}

fn encoded(text: &str) -> Vec<u8> {
    bstr::concat(text.chars().map(
        |character| match u32::from(character).checked_sub(STRAY_BYTES) {
            Some(byte) => vec![byte as u8],
            None => character.to_string().into_bytes(),
        },
    ))
}
