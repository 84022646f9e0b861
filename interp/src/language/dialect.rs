//! The differences between strict levels and editions. `Dialect` has one method for each difference,
//! and the rest of the interpreter calls those methods. So no level number appears outside this file.

use mamake_common::text;

use crate::diagnostic::{Cause, Diagnostic};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Edition {
    July2024,
    #[default]
    December2024,
    March2026,
}

impl Edition {
    pub fn named(name: &[u8]) -> Option<Edition> {
        match name {
            b"2024-07" => Some(Edition::July2024),
            b"2024-12" => Some(Edition::December2024),
            b"2026-03" => Some(Edition::March2026),
            _ => None,
        }
    }

    fn highest_level(self) -> u8 {
        if self == Edition::July2024 { 4 } else { 5 }
    }
}

/// How a strict level treats a construct that is obsolete or doubtful.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tolerance {
    Accept,
    Warn,
    Refuse,
}

/// What `prev` does with a name that no rule has.
#[derive(Clone, Copy, Debug)]
pub enum UnknownPrev {
    Placeholder,
    SameAsMakp,
    Refuse,
}

/// The clauses that a run takes from other editions, in addition to those of its own edition. The ksh
/// project made its changes one at a time. So a source tree that dates from between two editions
/// needs some clauses from each of them.
#[derive(Clone, Copy, Debug, Default)]
pub struct AdoptedClauses {
    ages_no_target: bool,
    ages_named_unknown_warns: bool,
    ages_not_updated: bool,
    input_split_first: bool,
    probe_name_letters: bool,
    probe_through_path: bool,
    rules_makp_open_passes: bool,
    variables_newer: bool,
}

impl AdoptedClauses {
    /// Parses a list of clause names that are separated by blanks.
    pub fn named(names: &[u8]) -> AdoptedClauses {
        let has = |clause: &str| text::words(names).any(|name| name == clause.as_bytes());
        AdoptedClauses {
            ages_no_target: has("ages.no-target"),
            ages_named_unknown_warns: has("ages.named-unknown-warns"),
            ages_not_updated: has("ages.not-updated"),
            input_split_first: has("input.split-first"),
            probe_name_letters: has("probe.name-letters"),
            probe_through_path: has("probe.through-path"),
            rules_makp_open_passes: has("rules.makp-open-passes"),
            variables_newer: has("variables.newer"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    edition: Edition,
    adopted: AdoptedClauses,
    level: u8,
}

impl Dialect {
    /// `levels.default`: a run begins at level 0.
    pub fn new(edition: Edition) -> Dialect {
        Dialect { edition, adopted: AdoptedClauses::default(), level: 0 }
    }

    pub fn adopting(self, adopted: AdoptedClauses) -> Dialect {
        Dialect { adopted, ..self }
    }

    /// `levels.set`: takes the level from a value of `MAMAKE_STRICT`.
    /// `levels.unknown`: if the value is not a known level, returns a warning. The level is then the
    /// highest one if the value is a number, and otherwise 0.
    pub fn set_level(&mut self, value: &[u8]) -> Option<Diagnostic> {
        let value = text::trim(value);
        let highest = self.edition.highest_level();
        let digits = value.strip_prefix(b"-").or(value.strip_prefix(b"+")).unwrap_or(value);
        let is_number = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
        let known = match value {
            b"" => Some(1),
            _ => String::from_utf8_lossy(value).parse().ok().filter(|&level| level <= highest),
        };
        self.level = known.unwrap_or(if is_number { highest } else { 0 });
        if known.is_some() {
            return None;
        }
        Some(Cause::UnknownLevel { using: self.level }.about(value))
    }

    /// Returns the highest level of the default edition for which `holds` is true.
    pub fn highest_level_where(holds: impl Fn(Dialect) -> bool) -> Option<u8> {
        let edition = Edition::default();
        (0..=edition.highest_level())
            .rfind(|&level| holds(Dialect { level, ..Dialect::new(edition) }))
    }

    // Level 0 only

    pub fn ignores_info_and_meta(self) -> bool {
        self.level == 0
    }

    pub fn has_silent_and_ignore_prefixes(self) -> bool {
        self.level == 0
    }

    pub fn license_files_are_optional(self) -> bool {
        self.level == 0
    }

    pub fn ignores_attributes_on_prev(self) -> bool {
        self.level == 0
    }

    /// `rules.done-reference`: whether to skip the check that the `name` after `done` matches the
    /// block's target. Level 0 skips it for a name that still begins with `$` after expansion.
    pub fn ignores_name_after_done(self, name: &[u8]) -> bool {
        self.level == 0 && name.starts_with(b"$")
    }

    pub fn missing_done(self) -> Tolerance {
        if self.level == 0 { Tolerance::Warn } else { Tolerance::Refuse }
    }

    // What changes at level 2

    /// How to treat `archive`, `generated` and `joint`, and any attribute after `done`.
    pub fn obsolete_attributes(self) -> Tolerance {
        match self.level {
            0 => Tolerance::Accept,
            1 => Tolerance::Warn,
            _ => Tolerance::Refuse,
        }
    }

    pub fn expands_values_again(self) -> bool {
        self.level < 2
    }

    pub fn strips_quotes_from_values(self) -> bool {
        self.level < 2
    }

    pub fn cuts_libraries_after_archiver(self) -> bool {
        self.level < 2
    }

    /// Whether a `${...}` that is not a MAM reference is always left for the shell. Examples are
    /// `${v#x}` and `${v:-x}`.
    pub fn keeps_all_shell_expansions(self) -> bool {
        self.level >= 2
    }

    pub fn disables_globbing(self) -> bool {
        self.level >= 2
    }

    // What changes at level 3

    /// How to treat a second `make` of a rule, or a dependency on a rule from inside its own block.
    pub fn repeated_rules(self) -> Tolerance {
        if self.level < 3 { Tolerance::Warn } else { Tolerance::Refuse }
    }

    // What changes at level 4

    pub fn allows_dollar_references(self) -> bool {
        self.level < 4
    }

    pub fn allows_implicit_attribute(self) -> bool {
        self.level < 4
    }

    pub fn unknown_prev(self) -> UnknownPrev {
        match self.level {
            0 => UnknownPrev::Placeholder,
            1..=3 => UnknownPrev::SameAsMakp,
            _ => UnknownPrev::Refuse,
        }
    }

    // What changes at level 5

    pub fn allows_parallel_actions(self) -> bool {
        self.level >= 5
    }

    pub fn requires_updated_targets(self) -> bool {
        self.level >= 5 && (self.edition >= Edition::March2026 || self.adopted.ages_not_updated)
    }

    // What only edition 2024-07 allows

    /// Whether a line is split into its parts before variables are expanded. The command's argument
    /// then stays exactly one word, even if a variable in it is empty or contains blanks.
    pub fn splits_before_expanding(self) -> bool {
        self.edition == Edition::July2024 || self.adopted.input_split_first
    }

    /// `expansion.dollar-digits`: whether an undefined `${1}` is left for the shell, like an undefined `${name}`.
    pub fn keeps_positional_parameters(self) -> bool {
        self.edition == Edition::July2024
    }

    /// `rules.makp-open-passes`: whether `makp` may name a rule whose block is still open. Such a
    /// line only adds the rule to the automatic variables, such as `%{^}`.
    pub fn allows_makp_of_open_rule(self) -> bool {
        self.edition == Edition::July2024 || self.adopted.rules_makp_open_passes
    }

    /// Whether an action may succeed without creating its target. Its rule then counts as newly made.
    pub fn allows_missing_targets(self) -> bool {
        self.edition == Edition::July2024 || self.adopted.ages_no_target
    }

    /// `ages.named-unknown-warns`: how to treat a target on the command line that no rule has.
    pub fn unknown_named_target(self) -> Tolerance {
        if self.edition == Edition::July2024 || self.adopted.ages_named_unknown_warns {
            Tolerance::Warn
        } else {
            Tolerance::Refuse
        }
    }

    pub fn feature_tests_bind_only_the_variable(self) -> bool {
        self.edition == Edition::July2024
    }

    /// Whether `mamprobe` is looked up in `PATH`, and the compiler may have a relative path.
    pub fn probes_through_path(self) -> bool {
        self.edition == Edition::July2024 || self.adopted.probe_through_path
    }

    /// `probe.name-letters`: the results file of the compiler probe has a hash in its name. Returns
    /// the sixteen characters that stand for the hexadecimal digits 0 to 15 in that hash.
    pub fn probe_digits(self) -> &'static [u8; 16] {
        if self.edition == Edition::July2024 || self.adopted.probe_name_letters {
            b"ABCDEFGHIJKLMNOP"
        } else {
            b"0123456789ABCDEF"
        }
    }

    /// Whether to accept `-K` and the operands that old build scripts pass for the build tool nmake.
    pub fn accepts_nmake_arguments(self) -> bool {
        self.edition == Edition::July2024
    }

    // What later editions add

    pub fn has_incl(self) -> bool {
        self.edition >= Edition::December2024
    }

    pub fn has_script_references(self) -> bool {
        self.edition >= Edition::December2024
    }

    /// Whether `%{?}` also lists a prerequisite that is newer than the target but was made by an
    /// earlier run of `mamake`. If false, it lists only the prerequisites that this run has made.
    pub fn lists_newer_prerequisites(self) -> bool {
        self.edition >= Edition::March2026 || self.adopted.variables_newer
    }

    pub fn exports_posixly_correct(self) -> bool {
        self.edition >= Edition::March2026
    }
}
