//! Pins describe a known failure exactly: at which steps a case fails, and what each of those steps
//! does.
//!
//! A *fact* is one thing that a failing step did. It has a *subject*, such as `status` or `stdout`,
//! and a value. A *sample* holds the facts of one run, and a pin lists the values that each subject
//! may have.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::pin_pattern;
use crate::support::process::End;
use crate::support::scope::{self, Edition, HIGHEST_LEVEL, Level};

/// The value that a subject, such as `stdout`, has when it is what the case expects.
const AS_EXPECTED: &str = "as expected";

/// What a failing step did. The keys, called subjects, name parts of the result, such as `stdout`. The
/// map holds the step's status, and every part that differs from what the case expects.
pub type Facts = BTreeMap<String, String>;
/// What each failing step did in one run of a case, keyed by step number. Only `run` and `shell` steps
/// are numbered, starting at 1.
pub type Sample = BTreeMap<usize, Facts>;

/// The results that a profile allows for one failing step. Each part of the result, such as `stdout`,
/// is mapped to its allowed values, which may contain wildcards.
pub type PinnedFacts = BTreeMap<String, Vec<String>>;

/// How a case is known to fail at one edition and level: the allowed results of each failing step,
/// keyed by step number. This is empty if the case passes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Pins(BTreeMap<usize, PinnedFacts>);

/// One pin as it is written in a profile: a failing step, and the levels at which it fails in this way.
#[derive(Clone, Debug, Deserialize)]
pub struct Pin {
    /// The edition to which this known failure applies. With `None`, it applies to every edition for
    /// which the profile has no separate entry at the same level.
    pub edition: Option<Edition>,
    #[serde(deserialize_with = "levels")]
    pub levels: Vec<Level>,
    pub step: usize,
    #[serde(flatten, deserialize_with = "facts")]
    pub facts: PinnedFacts,
}

/// A step whose result differs from the known failure (pin) that the profile records. `pinned` and
/// `actual` have one line for each part of the result that differs.
pub struct PinMismatch {
    pub step: usize,
    pub pinned: String,
    pub actual: String,
}

/// All pins of one case, keyed by edition and level.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Eq)]
#[serde(from = "Vec<Pin>")]
pub struct CasePins(BTreeMap<(Option<Edition>, Level), Pins>);

impl From<Vec<Pin>> for CasePins {
    fn from(lines: Vec<Pin>) -> CasePins {
        let mut all = CasePins::default();
        for pin in lines {
            for level in pin.levels {
                all.0
                    .entry((pin.edition, level))
                    .or_default()
                    .0
                    .insert(pin.step, pin.facts.clone());
            }
        }
        all
    }
}

impl CasePins {
    pub fn at(&self, edition: Edition, level: Level) -> Pins {
        self.own_or_inherited(Some(edition), level).cloned().unwrap_or_default()
    }

    fn own_or_inherited(&self, edition: Option<Edition>, level: Level) -> Option<&Pins> {
        self.0.get(&(edition, level)).or_else(|| self.inherited(edition, level))
    }

    /// Returns the known failures (pins) that apply if the profile has no entry for exactly this
    /// `edition` and `level`. The entry for `level` that names no edition is used if there is one.
    /// Otherwise, a level above `HIGHEST_LEVEL` uses whatever applies at `HIGHEST_LEVEL`.
    fn inherited(&self, edition: Option<Edition>, level: Level) -> Option<&Pins> {
        if edition.is_some()
            && let Some(usual) = self.0.get(&(None, level))
        {
            return Some(usual);
        }
        if level > HIGHEST_LEVEL { self.own_or_inherited(edition, HIGHEST_LEVEL) } else { None }
    }

    /// Replaces the known failures (pins) at `edition` and `level`. No entry is stored if a more
    /// general entry, such as one that names no edition, already says the same.
    pub fn set(&mut self, edition: Option<Edition>, level: Level, mut pins: Pins) {
        let inherited = self.inherited(edition, level);
        // The case passes at this edition and level, but a more general entry says that it fails.
        // Override that entry with one that expects a pass.
        if pins.is_empty() && inherited.is_some() {
            pins.0.insert(1, [("status".to_owned(), vec![AS_EXPECTED.to_owned()])].into());
        }
        if pins.is_empty() || inherited == Some(&pins) {
            self.0.remove(&(edition, level));
        } else {
            self.0.insert((edition, level), pins);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the pins as a profile lists them. If a step fails in the same way at several levels,
    /// one line covers all those levels.
    pub fn lines(&self) -> Vec<Pin> {
        let mut lines: Vec<Pin> = Vec::new();
        for (&(edition, level), pins) in &self.0 {
            for (&step, facts) in &pins.0 {
                match lines
                    .iter_mut()
                    .find(|pin| (pin.edition, pin.step, &pin.facts) == (edition, step, facts))
                {
                    Some(pin) => pin.levels.push(level),
                    None => {
                        lines.push(Pin { edition, levels: vec![level], step, facts: facts.clone() })
                    }
                }
            }
        }
        lines
    }
}

impl Pins {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn steps(&self) -> impl Iterator<Item = (&usize, &PinnedFacts)> {
        self.0.iter()
    }

    pub fn values(&self) -> impl Iterator<Item = &String> {
        self.0.values().flat_map(PinnedFacts::values).flatten()
    }

    /// Whether a step is known to allocate memory until the harness stops it.
    pub fn need_memory_limit(&self) -> bool {
        self.values().any(|value| *value == End::OutOfMemory.to_string())
    }

    /// Returns the first step at which `sample` differs from these pins, if there is one.
    pub fn first_mismatch(&self, sample: &Sample) -> Option<PinMismatch> {
        let no_pins = PinnedFacts::new();
        let no_facts = Facts::new();
        let steps: BTreeSet<&usize> = self.0.keys().chain(sample.keys()).collect();
        for step in steps {
            let pinned = self.0.get(step).unwrap_or(&no_pins);
            let facts = sample.get(step).unwrap_or(&no_facts);
            if facts.is_empty() && may_pass(pinned) {
                continue;
            }
            let mut wanted = String::new();
            let mut actual = String::new();
            for subject in pinned.keys().chain(facts.keys()).collect::<BTreeSet<&String>>() {
                let value = facts.get(subject).map_or(AS_EXPECTED, String::as_str);
                let allowed = pinned.get(subject).cloned().unwrap_or(vec![AS_EXPECTED.to_owned()]);
                if !allowed.iter().any(|pattern| pin_pattern::matches(pattern, value)) {
                    wanted += &format!("{subject}: {}\n", allowed.join(" or ").trim_end());
                    actual += &format!("{subject}: {}\n", value.trim_end());
                }
            }
            if !actual.is_empty() {
                return Some(PinMismatch { step: *step, pinned: wanted, actual });
            }
        }
        None
    }

    /// Returns the strictest description of a known failure that fits all of `samples`, which are
    /// repeated runs of one case. Process ids and names of temporary files that vary between the runs
    /// become wildcards.
    pub fn of(samples: &[Sample]) -> Pins {
        let mut pins = Pins::default();
        for (step, facts) in samples.iter().flatten() {
            for subject in facts.keys() {
                let value = |sample: &Sample| {
                    sample.get(step).and_then(|facts| facts.get(subject)).cloned()
                };
                let values =
                    samples.iter().map(|sample| value(sample).unwrap_or(AS_EXPECTED.to_owned()));
                let mut values: BTreeSet<String> = values.collect();
                if subject != "status" {
                    let may_pass = values.take(AS_EXPECTED);
                    values = pin_pattern::generalised(&values);
                    values.extend(may_pass);
                }
                pins.0
                    .entry(*step)
                    .or_default()
                    .insert(subject.clone(), values.into_iter().collect());
            }
        }
        pins
    }
}

/// Whether a step with the known failure `pinned` is also allowed to pass. That is needed if the step
/// fails only sometimes, for example when the machine is busy.
fn may_pass(pinned: &PinnedFacts) -> bool {
    pinned.get("status").is_some_and(|values| values.iter().any(|value| value == AS_EXPECTED))
}

fn levels<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Level>, D::Error> {
    scope::parse_levels(&String::deserialize(deserializer)?).map_err(Error::custom)
}

fn facts<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PinnedFacts, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "a pinned value must be a string, or a list of strings")]
    enum Values {
        One(String),
        Several(Vec<String>),
    }
    let facts = BTreeMap::<String, Values>::deserialize(deserializer)?;
    if !facts.contains_key("status") {
        return Err(Error::custom("a pin needs a status"));
    }
    let listed = |values: Values| match values {
        Values::One(value) => vec![value],
        Values::Several(values) => values,
    };
    Ok(facts.into_iter().map(|(subject, values)| (subject, listed(values))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample(status: &str, stdout: &str) -> Sample {
        let facts =
            [("status", status), ("stdout", stdout)].map(|(a, b)| (a.to_owned(), b.to_owned()));
        [(2, facts.into())].into()
    }

    #[test]
    fn pins_allow_other_process_ids_and_nothing_else() {
        let pins = Pins::of(&[sample("1", "log.317 x2\n"), sample("1", "log.4022 x2\n")]);
        assert!(pins.first_mismatch(&sample("1", "log.9 x2\n")).is_none());
        for other in [
            sample("2", "log.9 x2\n"),
            sample("1", "log.9 x3\n"),
            sample("1", "log.other x2\n"),
            Sample::new(),
        ] {
            assert_eq!(pins.first_mismatch(&other).unwrap().step, 2);
        }
        let mut later = sample("1", "log.9 x2\n");
        later.insert(3, later[&2].clone());
        assert_eq!(pins.first_mismatch(&later).unwrap().step, 3);
    }
}
