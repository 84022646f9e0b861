//! Remembers which cases failed when an implementation last ran them, for `run --failed`.
//!
//! The record is stored in the user's cache folder, so that a run leaves no file in the user's project.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{self, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::candidate::Candidate;
use super::verdict::{Attempt, Status, Verdict};
use crate::support::implementation::Implementation;
use crate::support::saving::{self, FileKind};
use crate::support::scope::{Edition, Level};

const FORMAT: u32 = 2;

#[derive(Default, Deserialize, Serialize)]
struct FailureRecord {
    format: u32,
    failed: BTreeSet<String>,
    /// The editions and levels at which each case failed. A record of format 1 lacks this field, so
    /// it does not say where a case failed. Such a case therefore stays in `failed` until it has been
    /// run at all levels.
    #[serde(default)]
    variants: BTreeMap<String, BTreeSet<Variant>>,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Variant {
    edition: Edition,
    level: Level,
    /// Whether only the text of a diagnostic was wrong.
    wording: bool,
}

/// The path of the file that records the failures of one implementation on one set of cases.
pub struct FailureList(PathBuf);

impl FailureList {
    pub fn of(implementation: &Implementation, cases: &[PathBuf]) -> Result<FailureList> {
        let folder =
            |name: &str| env::var_os(name).map(PathBuf::from).filter(|to| to.is_absolute());
        let cache = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")));
        let cache = cache.context("neither XDG_CACHE_HOME nor HOME names a folder")?;
        let cases: BTreeSet<PathBuf> =
            cases.iter().map(path::absolute).collect::<Result<_, _>>()?;
        let mut hasher = Sha256::new();
        for path in [&implementation.executable].into_iter().chain(&cases) {
            let path: PathBuf = path.components().collect();
            hasher.update([path.as_os_str().as_encoded_bytes(), b"\0"].concat());
        }
        hasher.update(implementation.wrapper.as_deref().unwrap_or_default());
        Ok(FailureList(cache.join(format!("mamtest/failed-{:.32x}.json", hasher.finalize()))))
    }

    pub fn failed(&self) -> Result<BTreeSet<String>> {
        Ok(self.read()?.failed)
    }

    fn read(&self) -> Result<FailureRecord> {
        ensure!(
            self.0.exists(),
            "no earlier run of this implementation on these cases was recorded"
        );
        let named = || format!("cannot read {}", self.0.display());
        let record: FailureRecord =
            serde_json::from_slice(&fs::read(&self.0).with_context(named)?).with_context(named)?;
        if !(1..=FORMAT).contains(&record.format) {
            bail!("{}: format {} is not known", named(), record.format);
        }
        Ok(record)
    }

    /// Merges `verdicts` into the record of failures. A case, level or edition that did not run keeps
    /// its earlier result. If this run did not check the exact text of diagnostics, an earlier
    /// failure in that text is kept too.
    pub fn add(&self, candidate: &Candidate, verdicts: &[Verdict]) -> Result<()> {
        let mut record = FailureRecord { format: FORMAT, ..self.read().unwrap_or_default() };
        for verdict in verdicts.iter().filter(|verdict| verdict.status != Status::Skip) {
            record.add(verdict, candidate.wording);
        }
        let folder = self.0.parent().unwrap_or(&self.0);
        fs::create_dir_all(folder)?;
        saving::save(&self.0, &serde_json::to_vec(&record)?, FileKind::ANY)
    }
}

impl FailureRecord {
    fn add(&mut self, verdict: &Verdict, has_judged_wording: bool) {
        let id = &verdict.case.id;
        let has_unknown_variants = self.failed.contains(id) && !self.variants.contains_key(id);
        if has_unknown_variants && !verdict.is_complete {
            return;
        }
        let was_run = |variant: &Variant| {
            let is_same_variant = |attempt: &Attempt| {
                (attempt.edition, attempt.level) == (variant.edition, variant.level)
            };
            verdict.attempts.iter().any(is_same_variant) && (has_judged_wording || !variant.wording)
        };
        let mut variants = self.variants.remove(id).unwrap_or_default();
        variants.retain(|variant| !was_run(variant));
        let has_failed =
            |attempt: &&Attempt| attempt.status.fails_the_run() || verdict.status == Status::Xpass;
        variants.extend(verdict.attempts.iter().filter(has_failed).map(|attempt| Variant {
            edition: attempt.edition,
            level: attempt.level,
            wording: attempt.failure.as_ref().is_some_and(|failure| failure.facts.is_empty())
                && has_judged_wording,
        }));
        if variants.is_empty() {
            self.failed.remove(id);
        } else {
            self.failed.insert(id.clone());
            self.variants.insert(id.clone(), variants);
        }
    }
}
