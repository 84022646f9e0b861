//! Which cases failed when an implementation last played them, for `run --failed`.
//!
//! The record lies in the user's cache folder, so that a run leaves nothing in a project.

use std::collections::BTreeSet;
use std::path::{self, Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;

use super::verdict::{Status, Verdict};
use crate::support::implementation::Implementation;

const FORMAT: u32 = 1;

#[derive(Deserialize, Serialize)]
struct Record {
    format: u32,
    failed: BTreeSet<String>,
}

/// The file of one implementation on one set of cases.
pub struct History(PathBuf);

impl History {
    pub fn of(implementation: &Implementation, cases: Option<&Path>) -> Result<History> {
        let folder =
            |name: &str| env::var_os(name).map(PathBuf::from).filter(|to| to.is_absolute());
        let cache = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")));
        let cache = cache.context("neither XDG_CACHE_HOME nor HOME names a folder")?;
        let cases = cases.map(path::absolute).transpose()?;
        let mut hasher = Sha256::new();
        for path in [Some(&implementation.executable), cases.as_ref()].into_iter().flatten() {
            let path: PathBuf = path.components().collect();
            hasher.update([path.as_os_str().as_encoded_bytes(), b"\0"].concat());
        }
        Ok(History(cache.join(format!("mamtest/failed-{:.32x}.json", hasher.finalize()))))
    }

    pub fn failed(&self) -> Result<BTreeSet<String>> {
        ensure!(self.0.exists(), "no earlier run of it on these cases is on record");
        let named = || format!("cannot read {}", self.0.display());
        let record: Record =
            serde_json::from_slice(&fs::read(&self.0).with_context(named)?).with_context(named)?;
        ensure!(record.format == FORMAT, "{}: format {} is not known", named(), record.format);
        Ok(record.failed)
    }

    /// A case that was not played keeps its earlier result.
    pub fn add(&self, verdicts: &[Verdict]) -> Result<()> {
        let mut failed = self.failed().unwrap_or_default();
        for verdict in verdicts.iter().filter(|verdict| verdict.status != Status::Skip) {
            if verdict.status.fails_the_run() {
                failed.insert(verdict.case.id.clone());
            } else {
                failed.remove(&verdict.case.id);
            }
        }
        let folder = self.0.parent().unwrap_or(&self.0);
        fs::create_dir_all(folder)?;
        let new = NamedTempFile::new_in(folder)?;
        fs::write(&new, serde_json::to_vec(&Record { format: FORMAT, failed })?)?;
        Ok(new.persist(&self.0).map(drop)?)
    }
}
