//! A profile says which edition and levels an implementation supports, and how it is known to fail.
//! `docs/validating.md` describes the file format.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow};
use bstr::ByteSlice;
use include_dir::{Dir, include_dir};
use mamake_common::text::BYTE_ORDER_MARK;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use wildmatch::WildMatch;

use super::case::Case;
use super::judge::Symptom;
use super::pin::CasePins;
use crate::support::scope::{Edition, HIGHEST_USER_LEVEL, Level};
use crate::support::text;

static BUILT_IN: Dir = include_dir!("$CARGO_MANIFEST_DIR/harness/profiles");

/// The current version of the profile format. Format 1 is still read. It has no pins, the records of
/// exactly how each case fails.
pub const FORMAT: u32 = 2;

/// A new deviation has a placeholder as its reason until the user writes the real one. The
/// placeholder starts with this text.
pub const UNEXPLAINED: &str = "Not explained yet";

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Profile {
    #[serde(deserialize_with = "known_format")]
    pub format: u32,
    pub name: String,
    pub edition: Option<Edition>,
    #[serde(deserialize_with = "known_level")]
    pub max_level: Option<Level>,
    /// Whether the implementation announces each action with a trace header, a line that names the
    /// target. Without these lines, the harness cannot check which actions have run, so it ignores the
    /// `actions` expectations of the cases.
    pub trace_headers: bool,
    /// Whether the exact text of error messages and warnings is checked even without `--wording`.
    pub wording: bool,
    /// Extra environment variables for every run, for an implementation that needs them.
    #[serde(deserialize_with = "variables")]
    pub environment: BTreeMap<String, String>,
    #[serde(rename = "deviation")]
    pub deviations: Vec<Deviation>,
    /// The pins of each case, keyed by case id. A pin records exactly how a step of the case fails.
    pub pins: BTreeMap<String, CasePins>,
    /// The text of the file, with LF line endings and without a byte-order mark.
    #[serde(skip)]
    pub text: String,
    #[serde(skip)]
    pub has_crlf: bool,
    #[serde(skip)]
    pub has_byte_order_mark: bool,
}

/// A known bug or difference of the implementation, and the cases that fail because of it.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Deviation {
    pub name: String,
    #[serde(deserialize_with = "nonempty_reason")]
    pub reason: String,
    #[serde(default)]
    pub cases: Vec<IdPattern>,
    /// Whether the cases fail only sometimes. If the profile has format 2, such a case is retried, and
    /// it counts as failed if the failure occurs in every try.
    #[serde(default)]
    pub intermittent: bool,
    /// If this is set, the deviation excuses only this kind of failure, such as a crash or a timeout.
    pub symptom: Option<Symptom>,
    /// Whether the cases fail only when the exact text of messages is checked, as with `--wording`.
    #[serde(default)]
    pub wording: bool,
    /// Whether the bug shows only on some systems. If this is set, `--update-profile` is more careful
    /// about dropping a case that has passed here, because the case may still fail elsewhere. It keeps
    /// the case if the deviation is intermittent, or if the profile already allows the case to pass.
    #[serde(default)]
    pub system_dependent: bool,
}

/// A case's id, or a pattern with `*`.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
pub struct IdPattern(pub String);

impl Default for Profile {
    fn default() -> Profile {
        Profile {
            format: 1,
            name: String::new(),
            edition: None,
            max_level: None,
            trace_headers: true,
            wording: false,
            environment: BTreeMap::new(),
            deviations: Vec::new(),
            pins: BTreeMap::new(),
            text: String::new(),
            has_crlf: false,
            has_byte_order_mark: false,
        }
    }
}

impl Profile {
    /// Loads the profile that `--profile` names: a file, a built-in profile, or `none`. If a file
    /// with that name exists, the file is used.
    pub fn named(given: &Path) -> Result<Profile> {
        let origin = given.display().to_string();
        if !given.is_file() {
            if let Some(profile) = Profile::built_in(&origin) {
                return profile;
            }
            if origin == "none" {
                return Ok(Profile::default());
            }
        }
        let content = fs::read(given).with_context(|| {
            let names = built_in_names().join(", ");
            format!("cannot read the profile {origin} (built in are: {names})")
        })?;
        Profile::parse(&origin, &content)
    }

    pub fn built_in(name: &str) -> Option<Result<Profile>> {
        Some(Profile::parse(name, BUILT_IN.get_file(format!("{name}.toml"))?.contents()))
    }

    pub fn all_built_in() -> Result<Vec<(String, Profile)>> {
        let named = |name: String| Some(Profile::built_in(&name)?.map(|profile| (name, profile)));
        built_in_names().into_iter().filter_map(named).collect()
    }

    /// Parses the text of a profile. `origin` is its name in error messages.
    pub fn parse(origin: &str, content: &[u8]) -> Result<Profile> {
        let lines = text::clean_lines(content).map_err(|error| anyhow!("{origin}:1: {error}"))?;
        let text = lines.join(&b'\n').to_str_lossy().into_owned() + "\n";
        let at = |offset: usize, cause: &str| {
            let before =
                text.trim_end().as_bytes().get(..offset).unwrap_or(text.trim_end().as_bytes());
            anyhow!("{origin}:{}: {cause}", before.find_iter("\n").count() + 1)
        };
        let profile: Profile = toml::from_str(&text)
            .map_err(|error| at(error.span().map_or(0, |span| span.start), error.message()))?;
        if !profile.has_pins() && !profile.pins.is_empty() {
            return Err(at(
                text.find("[pins").unwrap_or(0),
                &format!("pins need format = {FORMAT}"),
            ));
        }
        Ok(Profile {
            text,
            has_crlf: content.contains_str("\r\n"),
            has_byte_order_mark: content.starts_with(BYTE_ORDER_MARK),
            ..profile
        })
    }

    /// Whether the profile's format can hold pins, the records of exactly how each case fails. The
    /// profile need not contain any.
    pub fn has_pins(&self) -> bool {
        self.format > 1
    }

    pub fn highest_level(&self) -> Level {
        self.max_level.unwrap_or(HIGHEST_USER_LEVEL)
    }

    /// Whether `case` applies to an edition and a level that the profile says the implementation
    /// supports.
    pub fn claims(&self, case: &Case) -> bool {
        self.edition.is_none_or(|edition| case.editions.contains(&edition))
            && case.levels[0] <= self.highest_level()
    }

    /// Returns a warning if the reason of some deviation is still the placeholder "Not explained yet".
    /// `--update-profile` records any new failure as an expected one. Without the warning, a regression
    /// that was recorded in this way would go unnoticed.
    pub fn warning_about_unexplained(&self) -> Option<String> {
        let unexplained =
            self.deviations.iter().filter(|known| known.reason.starts_with(UNEXPLAINED));
        let names: BTreeSet<String> =
            unexplained.map(|known| text::one_line(known.name.as_bytes())).collect();
        if names.is_empty() {
            return None;
        }
        Some(format!(
            "the profile lists failures that are not explained yet: {}. Fix them, or write their reasons",
            Vec::from_iter(names).join(", ")
        ))
    }

    /// Returns the deviations that list the case `id`. Deviations that concern only the text of
    /// diagnostics are included only if `wording` is true.
    pub fn deviations_for(&self, id: &str, wording: bool) -> impl Iterator<Item = &Deviation> {
        self.deviations.iter().filter(move |known| known.covers(id) && (wording || !known.wording))
    }
}

pub fn built_in_names() -> Vec<String> {
    BUILT_IN
        .files()
        .filter_map(|file| Some(file.path().to_str()?.strip_suffix(".toml")?.to_owned()))
        .collect()
}

/// The names of the deviations that the built-in profiles mark as `system-dependent`. A deviation with
/// such a name is treated as system-dependent in a user's profile too. The reason is that the user's
/// profile may be a copy of a built-in one from an older release, which did not have that key.
static SYSTEM_DEPENDENT_NAMES: LazyLock<BTreeSet<String>> = LazyLock::new(|| {
    let profiles = Profile::all_built_in().unwrap_or_default();
    let deviations = profiles.into_iter().flat_map(|(_, profile)| profile.deviations);
    deviations.filter(|known| known.system_dependent).map(|known| known.name).collect()
});

impl Deviation {
    pub fn depends_on_system(&self) -> bool {
        self.system_dependent || SYSTEM_DEPENDENT_NAMES.contains(&self.name)
    }

    pub fn covers(&self, id: &str) -> bool {
        self.cases.iter().any(|pattern| pattern.matches(id))
    }
}

impl IdPattern {
    pub fn matches(&self, id: &str) -> bool {
        self.0 == id || self.0.contains('*') && WildMatch::new(&self.0).matches(id)
    }
}

fn known_format<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    match u32::deserialize(deserializer)? {
        format @ 1..=FORMAT => Ok(format),
        other => Err(Error::custom(format!(
            "format {other} is not known to this release, which reads 1 to {FORMAT}"
        ))),
    }
}

fn known_level<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Level>, D::Error> {
    match Level::deserialize(deserializer)? {
        level @ ..=HIGHEST_USER_LEVEL => Ok(Some(level)),
        _ => Err(Error::custom(format!("the highest level is {HIGHEST_USER_LEVEL}"))),
    }
}

fn variables<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, String>, D::Error> {
    let variables = BTreeMap::<String, String>::deserialize(deserializer)?;
    for (name, value) in &variables {
        if name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') {
            return Err(Error::custom(format!("{name:?} cannot be put into an environment")));
        }
    }
    Ok(variables)
}

fn nonempty_reason<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let reason = String::deserialize(deserializer)?;
    if reason.trim().is_empty() {
        return Err(Error::custom("a deviation needs a reason"));
    }
    Ok(reason)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::conformance::{deviations, suite};

    #[test]
    fn a_built_in_profile_pins_and_explains_each_case_that_it_lists() {
        let cases = suite::load(None).unwrap();
        let document = include_str!("../../../docs/deviations.md");
        for (name, profile) in Profile::all_built_in().unwrap() {
            for known in &profile.deviations {
                let is_old = ["ksh-1.0.4", "att-2012"].contains(&name.as_str());
                let is_in_table = document.contains(&format!("\n| {} |", known.name));
                assert!(
                    is_old || is_in_table || deviations::entry(&known.name).is_some(),
                    "{name}: {}",
                    known.name
                );
                assert!(!known.reason.starts_with(UNEXPLAINED), "{name}: {}", known.name);
                for pattern in &known.cases {
                    assert!(
                        cases.iter().any(|case| pattern.matches(&case.id)),
                        "{name}: {pattern:?}"
                    );
                    let needs_no_pin = known.intermittent || known.wording;
                    let is_pinned = profile.pins.keys().any(|id| pattern.matches(id));
                    assert!(needs_no_pin || is_pinned, "{name}: {pattern:?}");
                }
            }
            for id in profile.pins.keys() {
                assert!(
                    profile.deviations_for(id, false).any(|known| !known.intermittent),
                    "{name}: {id}"
                );
            }
        }
    }
}
