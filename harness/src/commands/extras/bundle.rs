//! `mamtest bundle` writes the suite to a folder from which it runs with only `sh` and a C compiler.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bstr::ByteSlice;
use clap::Args;

use crate::commands::output::{Conclusion, print};
use crate::commands::scope::ScopeArgs;
use crate::conformance::profile::Profile;
use crate::conformance::suite::Selection;
use crate::conformance::terms::Editions;
use crate::extras::bundle::{Bundle, SIGNATURE};
use crate::support::saving::{self, FileKind};
use crate::support::scope::HIGHEST_USER_LEVEL;
use crate::support::text;

#[derive(Args, Debug)]
pub struct BundleArgs {
    /// The folder to write, which must be new or empty, or contain an earlier bundle
    dir: PathBuf,
    /// The profile that lists the expected failures: a file, a built-in name or `none`
    #[arg(long, value_name = "PROFILE", default_value = "none")]
    profile: PathBuf,
    #[command(flatten)]
    scope: ScopeArgs,
    #[command(flatten)]
    selection: Selection,
}

impl BundleArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let all_cases = self.selection.origin.load()?;
        let profile = Profile::named(&self.profile)?;
        let cases = self.selection.apply(&all_cases, &[&profile])?;
        let editions = self.scope.editions(Editions::Only(profile.edition.unwrap_or_default()));
        let levels = self.scope.levels(profile.max_level.unwrap_or(HIGHEST_USER_LEVEL));
        ensure!(
            cases.iter().any(|case| !editions.variants(case, &levels).is_empty()),
            "none of these cases applies to the edition and levels asked for"
        );
        let mut files =
            Bundle { cases: &cases, profile: &profile, editions, levels: &levels }.files()?;

        let dir = text::path(&self.dir);
        fs::create_dir_all(&self.dir).with_context(|| format!("cannot create {dir}"))?;
        let is_bundle = fs::read(self.dir.join("run")).is_ok_and(|old| old.contains_str(SIGNATURE));
        ensure!(
            is_bundle || fs::read_dir(&self.dir)?.next().is_none(),
            "{dir} is not empty, and holds no bundle"
        );
        // A mixture of old and new bundle files must never run. So first replace the script `run`
        // with one that refuses to start, and write the real `run` last.
        let run = self.dir.join("run");
        let refusal = format!(
            "#!/bin/sh\n# {SIGNATURE}.\necho 'run: this bundle is incomplete: write it again' >&2\nexit 2\n"
        );
        saving::save(&run, refusal.as_bytes(), FileKind::ANY)?;
        if !is_bundle {
            fs::set_permissions(&run, fs::Permissions::from_mode(0o755))?;
        }
        files.sort_by_key(|(name, _)| *name == "run");
        for (name, content) in files {
            saving::save(&self.dir.join(name), content.as_bytes(), FileKind::ANY)?;
        }
        let count = text::counted(cases.len(), "case");
        let command = text::command_line(["sh".as_bytes(), run.as_os_str().as_encoded_bytes()]);
        print(format!("Wrote {count}. Run them with: {command} EXE\n").as_bytes())?;
        Ok(Conclusion::Success)
    }
}
