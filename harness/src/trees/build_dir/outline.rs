//! What can be told of a Mamfile without running it: the names of its rules, and the lines that
//! each action depends on. It is a cautious guess: any reference but a loop's stands for any text.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use bstr::ByteSlice;
use mamake::internals::text::{saved_text, split_word, trim, words};
use wildmatch::WildMatch;

use crate::support::text::clean_lines;

const COMMANDS: [&[u8]; 13] = [
    b"note", b"make", b"done", b"makp", b"prev", b"setv", b"exec", b"shim", b"bind", b"loop",
    b"incl", b"info", b"meta",
];
/// Nested loops can have far more rounds than are worth listing.
const MOST_ROUNDS: usize = 100_000;

#[derive(Default)]
pub struct Outline {
    pub rules: Vec<OutlineRule>,
    /// The lines that may change the text of any action.
    pub settings: Vec<u8>,
    /// Then a name with a reference may come from the listing of a folder.
    has_scripts: bool,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct OutlineRule {
    /// With `*` for what is not known.
    pub name: String,
    pub has_action: bool,
    pub is_virtual: bool,
    is_dontcare: bool,
    /// A digest of its own lines, the names of its prerequisites, and the values of the loops around it.
    lines: String,
}

#[derive(Default)]
struct OutlineBlock<'a> {
    name: &'a [u8],
    attributes: Vec<&'a [u8]>,
    has_action: bool,
    sets_variable_from_rule: bool,
    lines: Vec<u8>,
}

enum OpenConstruct<'a> {
    Block,
    Loop { variable: &'a [u8], values: &'a [u8] },
}

/// The values of the loops' variables in one round.
type LoopRound<'a> = Vec<(&'a [u8], String)>;

/// Whether a file that begins with `start` is worth reading as MAM.
pub fn looks_like_mam(start: &[u8]) -> bool {
    let first = words(saved_text(start).unwrap_or(start)).next();
    first.is_some_and(|word| COMMANDS.contains(&word))
}

impl Outline {
    /// `None` if `content` is not MAM. Any name may be a Mamfile's, through `-f` or `incl`.
    pub fn of(name: &Path, content: &[u8]) -> Option<Outline> {
        let lines =
            clean_lines(content).ok()?.into_iter().map(trim).filter(|line| !line.is_empty());
        let lines: Vec<&[u8]> = lines.collect();
        let is_command =
            |line: &&[u8]| COMMANDS.contains(&split_word(line).0) || line[1..].starts_with(b"{");
        let is_main = name.ends_with("Mamfile");
        if !is_main && (!looks_like_mam(content) || !lines.iter().all(is_command)) {
            return None;
        }
        let mut outline = Outline::default();
        let (mut open, mut outer, mut block) = (Vec::new(), Vec::new(), OutlineBlock::default());
        let mut shims = 0;
        for line in lines {
            let (command, rest) = split_word(line);
            let (argument, operand) = split_word(rest);
            outline.has_scripts |=
                references(line).any(|reference| reference[1..].find_byteset("|@").is_some());
            if !matches!(command, b"note" | b"done") {
                block.lines.extend([command, b" ", argument, b" ", operand, b"\n"].concat());
            }
            match command {
                b"make" | b"makp" | b"prev" => {
                    let attributes = words(operand).collect();
                    let inner =
                        OutlineBlock { name: argument, attributes, ..OutlineBlock::default() };
                    match command {
                        b"make" => {
                            open.push(OpenConstruct::Block);
                            outer.push(std::mem::replace(&mut block, inner));
                        }
                        _ => outline.add(inner, &open),
                    }
                }
                b"loop" => open.push(OpenConstruct::Loop { variable: argument, values: operand }),
                b"done" => {
                    if let Some(OpenConstruct::Block) = open.pop() {
                        block.attributes.extend(words(operand));
                        block.lines.extend(format!("after {shims} shims").bytes());
                        let parent = outer.pop().unwrap_or_default();
                        outline.add(std::mem::replace(&mut block, parent), &open);
                    }
                }
                b"exec" => block.has_action = true,
                b"note" | b"bind" | b"info" | b"meta" => {}
                _ => {
                    shims += usize::from(command == b"shim");
                    block.sets_variable_from_rule |=
                        references(line).any(|name| b"<^?@".contains(&name[0]));
                    let loops = rounds(&open).into_iter().flatten().map(|(_, value)| value);
                    outline
                        .settings
                        .extend([line, bstr::join(" ", loops).as_slice(), b"\n"].concat());
                }
            }
        }
        // The outermost lines of an included file belong to a rule of another.
        if !is_main {
            outline.settings.extend(block.lines);
        }
        Some(outline)
    }

    fn add(&mut self, block: OutlineBlock, open: &[OpenConstruct]) {
        if block.sets_variable_from_rule {
            self.settings.extend(&block.lines);
        }
        let has = |attribute: &str| block.attributes.contains(&attribute.as_bytes());
        let lines = super::record::digest_of_bytes(&block.lines);
        for round in rounds(open) {
            self.rules.push(OutlineRule {
                name: pattern(block.name, &round),
                has_action: block.has_action,
                is_virtual: has("virtual"),
                is_dontcare: has("dontcare") || has("implicit"),
                lines: format!("{lines} {round:?}"),
            });
        }
    }

    /// Whether the build may succeed without the file of `rule`.
    pub fn is_optional(&self, rule: &OutlineRule) -> bool {
        rule.is_dontcare || self.has_scripts && last_part(&rule.name).contains('*')
    }

    /// The targets whose files `earlier` may have made in another way, or alone would have made.
    pub fn changed_targets<'a>(&'a self, earlier: &'a Outline) -> impl Iterator<Item = &'a str> {
        let actions = |outline: &'a Outline| -> BTreeSet<&'a OutlineRule> {
            outline.rules.iter().filter(|rule| rule.has_action && !rule.is_virtual).collect()
        };
        let (old, new) = (actions(earlier), actions(self));
        let named: BTreeSet<&str> = self.rules.iter().map(|rule| rule.name.as_str()).collect();
        let changed: Vec<&OutlineRule> = old.symmetric_difference(&new).copied().collect();
        changed.into_iter().map(|rule| rule.name.as_str()).filter(move |name| named.contains(name))
    }
}

fn rounds<'a>(open: &[OpenConstruct<'a>]) -> Vec<LoopRound<'a>> {
    let mut rounds = vec![LoopRound::new()];
    for enclosing in open {
        let OpenConstruct::Loop { variable, values } = *enclosing else { continue };
        let is_too_many = rounds.len() * words(values).count() > MOST_ROUNDS;
        let mut inner = Vec::new();
        for round in rounds {
            let listed = if is_too_many { "*".to_owned() } else { pattern(values, &round) };
            for value in listed.split_ascii_whitespace() {
                inner.push([&round[..], &[(variable, value.to_owned())]].concat());
            }
        }
        rounds = inner;
    }
    rounds
}

/// The text before the first reference, what is between its braces, and the rest.
fn split_at_reference(text: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let start = text.windows(2).position(|pair| pair == b"%{" || pair == b"${")?;
    let inside = &text[start + 2..];
    let mut depth = 1;
    let end = inside.iter().position(|byte| {
        depth += i32::from(*byte == b'{') - i32::from(*byte == b'}');
        depth == 0
    });
    let end = end.unwrap_or(inside.len());
    Some((&text[..start], &inside[..end], inside.get(end + 1..).unwrap_or_default()))
}

fn references(mut text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let all = std::iter::from_fn(move || {
        let (_, reference, rest) = split_at_reference(text)?;
        text = rest;
        Some(reference)
    });
    all.filter(|reference| !reference.is_empty())
}

fn pattern(mut text: &[u8], round: &LoopRound) -> String {
    let mut pattern = String::new();
    while let Some((before, reference, rest)) = split_at_reference(text) {
        let value = round.iter().rfind(|(variable, _)| *variable == reference);
        pattern += &before.to_str_lossy();
        pattern += value.map_or("*", |(_, value)| value);
        text = rest;
    }
    pattern + &text.to_str_lossy()
}

fn last_part(name: &str) -> &str {
    name.rsplit('/').find(|part| !part.is_empty()).unwrap_or_default()
}

/// Whether `name` says anything about the last part of a path.
pub fn is_definite(name: &str) -> bool {
    last_part(name).contains(|character| character != '*')
}

/// Names of rules. Nothing tells in which folder a Mamfile is read, so they match the ends of paths.
#[derive(Default)]
pub struct Names {
    by_last_part: HashMap<String, Vec<WildMatch>>,
    others: Vec<WildMatch>,
}

impl<'a> FromIterator<&'a str> for Names {
    fn from_iter<I: IntoIterator<Item = &'a str>>(all: I) -> Names {
        let mut names = Names::default();
        for name in all.into_iter().collect::<BTreeSet<&str>>() {
            let below_parents = name.rsplit("../").next().unwrap_or(name);
            let parts: Vec<&str> =
                below_parents.split('/').filter(|part| !["", "."].contains(part)).collect();
            let Some(&last) = parts.last() else { continue };
            // A reference for a folder may be empty, or a dot.
            let ending = WildMatch::new(&format!("*/{}", parts.join("/")).replace("/*/", "*/"));
            match last.contains('*') {
                true => names.others.push(ending),
                false => names.by_last_part.entry(last.to_owned()).or_default().push(ending),
            }
        }
        names
    }
}

impl Names {
    /// `path` is absolute.
    pub fn has(&self, path: &Path) -> bool {
        let path = path.to_string_lossy();
        let candidates = self.by_last_part.get(last_part(&path)).into_iter().flatten();
        candidates.chain(&self.others).any(|ending| ending.matches(&path))
    }
}
