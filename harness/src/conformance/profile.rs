//! What an implementation claims, and what it is known to get wrong. See `docs/validating.md`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use bstr::ByteSlice;
use include_dir::{Dir, include_dir};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize};
use wildmatch::WildMatch;

use super::judge::Symptom;
use crate::support::scope::{Edition, HIGHEST_LEVEL, Level};
use crate::support::text;

static BUILT_IN: Dir = include_dir!("$CARGO_MANIFEST_DIR/harness/profiles");

pub const FORMAT: u32 = 1;

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Profile {
    #[serde(deserialize_with = "known_format")]
    pub format: u32,
    pub name: String,
    pub edition: Option<Edition>,
    #[serde(deserialize_with = "known_level")]
    pub max_level: Level,
    pub trace_headers: bool,
    #[serde(rename = "deviation", skip_serializing_if = "Vec::is_empty")]
    pub deviations: Vec<Deviation>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Deviation {
    pub name: String,
    #[serde(deserialize_with = "some_reason")]
    pub reason: String,
    #[serde(default)]
    pub cases: Vec<IdPattern>,
    /// Its cases may also pass.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub intermittent: bool,
    /// If given, it excuses no other kind of failure.
    pub symptom: Option<Symptom>,
    /// Its cases fail only when wording is judged.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub wording: bool,
}

/// A case's id, or a pattern with `*`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct IdPattern(pub String);

impl Default for Profile {
    fn default() -> Profile {
        Profile {
            format: FORMAT,
            name: String::new(),
            edition: None,
            max_level: HIGHEST_LEVEL,
            trace_headers: true,
            deviations: Vec::new(),
        }
    }
}

impl Profile {
    /// A file, a built-in profile, or `none`.
    pub fn named(given: &Path) -> Result<Profile> {
        let origin = given.display().to_string();
        if !given.is_file() {
            if let Some(file) = BUILT_IN.get_file(format!("{origin}.toml")) {
                return Profile::parse(&origin, file.contents());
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

    fn parse(origin: &str, content: &[u8]) -> Result<Profile> {
        let lines = text::clean_lines(content).map_err(|error| anyhow!("{origin}:1: {error}"))?;
        let content = lines.join(&b'\n');
        let content = content.to_str_lossy();
        toml::from_str(&content).map_err(|error| {
            let start = error.span().map_or(0, |span| span.start);
            let before = content.as_bytes().get(..start).unwrap_or_default();
            anyhow!("{origin}:{}: {}", before.find_iter("\n").count() + 1, error.message())
        })
    }

    pub fn check_new(file: &Path) -> Result<()> {
        let is_in_use = file.metadata().is_ok_and(|file| file.len() > 0);
        ensure!(!is_in_use, "{} exists, and the reasons in it would be lost", file.display());
        Ok(())
    }

    pub fn save(&self, file: &Path) -> Result<()> {
        let text = toml::to_string_pretty(self)?;
        fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))
    }
}

pub fn built_in_names() -> Vec<String> {
    BUILT_IN
        .files()
        .filter_map(|file| Some(file.path().to_str()?.strip_suffix(".toml")?.to_owned()))
        .collect()
}

impl Deviation {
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
        FORMAT => Ok(FORMAT),
        other => Err(Error::custom(format!(
            "format {other} is not known to this release, which reads {FORMAT}"
        ))),
    }
}

fn known_level<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Level, D::Error> {
    let level = Some(Level::deserialize(deserializer)?).filter(|&level| level <= HIGHEST_LEVEL);
    level.ok_or_else(|| Error::custom(format!("the highest level is {HIGHEST_LEVEL}")))
}

fn some_reason<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let reason =
        Some(String::deserialize(deserializer)?).filter(|reason| !reason.trim().is_empty());
    reason.ok_or_else(|| Error::custom("a deviation needs a reason"))
}
