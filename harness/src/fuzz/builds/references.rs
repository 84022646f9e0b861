//! Generates `setv` lines, and variable references in all their forms.

use super::{BuildGenerator, Choices};
use crate::support::scope::Edition;

/// The variables that only ever hold one of [`PLAIN_VALUES`]. No non-empty value in that list is a
/// prefix of another. This avoids a known bug of the original `mamake`, `prefix-equals`, in which a
/// comparison succeeds although only the start of the value matches.
pub const PLAIN_VARIABLES: [&str; 3] = ["A", "B", "C"];
pub const PLAIN_VALUES: [&str; 4] = ["aa", "bb", "cc", ""];

/// The variables whose values may contain blanks, quotes and references.
const RICH_VARIABLES: [&str; 3] = ["V", "W", "X"];
const MAX_DEPTH: usize = 3;

impl BuildGenerator<'_> {
    pub(super) fn setv(&mut self, choices: &mut Choices) {
        self.draft.add_feature("setv");
        let (name, value) = if choices.chance(50) {
            (choices.one_of(RICH_VARIABLES), self.rich_value(choices))
        } else {
            (choices.one_of(PLAIN_VARIABLES), choices.one_of(PLAIN_VALUES).to_owned())
        };
        let blank =
            if choices.chance(4) && self.draft.risks("setv-trim") { "{{space}}" } else { "" };
        self.write(&format!("setv {name} {value}{blank}"));
        self.mamfile.defined.insert(name);
    }

    fn rich_value(&mut self, choices: &mut Choices) -> String {
        match choices.below(8) {
            0 => "one two  three".to_owned(),
            1 => "\"in quotes\"".to_owned(),
            2 if self.draft.level < 4 => {
                self.draft.add_feature("late reference");
                format!("<${{{}}}>", choices.one_of(PLAIN_VARIABLES))
            }
            3 if self.draft.level < 2 && self.draft.risks("self-reference") => {
                "${V}${W}${X}".to_owned()
            }
            // The angle brackets ensure that the expanded value does not begin or end with a blank.
            _ => format!("<{}>", self.reference(choices, 1)),
        }
    }

    pub(super) fn automatic(&mut self, choices: &mut Choices) -> String {
        let reference = choices.one_of(["%{@}", "%{<}", "%{^}", "%{?}"]);
        self.draft.add_feature(reference);
        reference.to_owned()
    }

    pub(super) fn reference(&mut self, choices: &mut Choices, depth: usize) -> String {
        let form = choices.weighted([
            (5, "value"),
            (5, "?"),
            (3, "-"),
            (3, "+"),
            (1, "|"),
            (1, "@"),
            (2, "shell"),
            (1, "given"),
        ]);
        let has_dollar = choices.chance(30) && self.draft.level < 4;
        let has_scripts = self.draft.terms.edition != Edition::July2024;
        let any_variable = choices.one_of(["A", "B", "C", "V", "W", "X", "U"]);
        let defined = self.defined_variable(choices);
        if depth > 0 {
            self.draft.add_feature("nested reference");
        }
        let inside = match form {
            "?" => self.comparison(choices, depth),
            "-" | "+" => format!("{any_variable}{form}{}", self.operand(choices, depth)),
            "|" | "@" if has_scripts => {
                self.draft.add_feature(&format!("%{{v{form}script}}"));
                let scripts = if form == "|" {
                    ["while read w; do echo \"<$w>\"; done", "read w; echo $w"]
                } else {
                    ["echo $# $1", "printf '%s.\\n' \"$@\""]
                };
                return format!("%{{{defined}{form}{}}}", choices.one_of(scripts));
            }
            "shell" if self.draft.level < 4 => {
                self.draft.add_feature("shell's own ${}");
                // This reference may end up in the `setv` line that defines `any_variable` itself.
                // Below level 2, such a value crashes the original `mamake` (the known bug
                // `self-reference`). So `U` is used instead, unless this Mamfile is allowed to trigger
                // that bug.
                let is_safe =
                    depth == 0 || self.draft.level >= 2 || !RICH_VARIABLES.contains(&any_variable);
                let any_variable =
                    if is_safe || self.draft.risks("self-reference") { any_variable } else { "U" };
                return format!(
                    "${{{any_variable}{}}}",
                    choices.one_of(["", "#a", ":-d", "=d", "[0]", "%%a*"])
                );
            }
            "given" => choices
                .one_of([
                    "MAMAKEARGS+args",
                    "-debug-symbols?1?g?n",
                    "-strip-symbols+s",
                    "A.FORCE-unforced",
                    "PWD",
                ])
                .to_owned(),
            _ => defined,
        };
        let sigil = if has_dollar { '$' } else { '%' };
        self.draft.add_feature(&format!(
            "{sigil}{{v{}}}",
            if matches!(form, "?" | "-" | "+") { form } else { "" }
        ));
        format!("{sigil}{{{inside}}}")
    }

    fn defined_variable(&self, choices: &mut Choices) -> String {
        let set = self.mamfile.defined.iter().map(|&name| name.to_owned());
        let bound = self.mamfile.bound.iter().map(|library| format!("mam_lib{library}"));
        let others =
            self.loops().map(|(variable, _)| variable).chain(["@", "^"]).map(str::to_owned);
        choices.among(&set.chain(bound).chain(others).collect::<Vec<String>>()).unwrap_or_default()
    }

    fn comparison(&mut self, choices: &mut Choices, depth: usize) -> String {
        let variable = choices.one_of(["A", "B", "C", "U"]);
        let text = match choices.one_of(["aa", "bb", "*", "*", "a", "a", ""]) {
            "a" if !self.draft.risks("prefix-equals") => "cc",
            "" if variable != "U"
                && !(self.draft.risks("prefix-equals") && self.draft.risks("empty-equals")) =>
            {
                "cc"
            }
            text => text,
        };
        let end = if choices.chance(40) { "" } else { "?" };
        let then = self.operand(choices, depth);
        let otherwise = self.operand(choices, depth);
        format!("{variable}?{text}?y{then}?n{otherwise}{end}")
    }

    fn operand(&mut self, choices: &mut Choices, depth: usize) -> String {
        match choices.below(4) {
            0 => String::new(),
            1 | 2 if depth < MAX_DEPTH => self.reference(choices, depth + 1),
            _ => choices.one_of(["w", "two words", "a-b+c"]).to_owned(),
        }
    }
}
