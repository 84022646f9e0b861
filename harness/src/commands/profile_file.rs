//! Saves the profile for `run --write-profile` and `run --update-profile`. It never overwrites text
//! that the user has written.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::conformance::case::Case;
use crate::conformance::profile::Profile;
use crate::conformance::profile_text;
use crate::conformance::report::Column;
use crate::conformance::revision::Revision;
use crate::conformance::terms::Editions;
use crate::support::saving::{self, FileKind};
use crate::support::text;

pub struct ProfileFile<'a> {
    path: &'a Path,
    is_new: bool,
}

impl<'a> ProfileFile<'a> {
    pub fn to_create(path: &'a Path) -> Result<ProfileFile<'a>> {
        saving::check(path, FileKind::ANY)?;
        check_unused(path)?;
        Ok(ProfileFile { path, is_new: true })
    }

    pub fn existing(path: &'a Path) -> Result<ProfileFile<'a>> {
        let name = path.display();
        ensure!(
            path.is_file(),
            "{name} is no file: 'mamtest show {name} > FILE' saves a built-in profile as one"
        );
        Ok(ProfileFile { path, is_new: false })
    }

    /// Writes the results of the run into the profile. Returns a message that lists the changes.
    pub fn write(&self, column: &Column, all_cases: &[Case]) -> Result<String> {
        let Column { candidate, verdicts, .. } = column;
        let Revision { mut profile, dropped, changes, .. } =
            Revision::of(candidate, verdicts, all_cases);
        let name = text::path(self.path);
        if self.is_new {
            profile.name = candidate.implementation.label.clone();
            profile.edition =
                if let Editions::Only(edition) = candidate.editions { Some(edition) } else { None };
            profile.max_level = Some(column.highest_level().min(*candidate.levels.wanted.end()));
        } else if changes.is_empty() && profile.pins == candidate.profile.pins {
            return Ok(format!("Nothing in {name} has changed."));
        }
        let content = profile_text::rewritten(&candidate.profile, &profile, &dropped)?;
        Profile::parse("the new profile", content.as_bytes())?;
        // Check the file again before saving, because the user may have edited it during the run.
        if self.is_new {
            check_unused(self.path)?;
            saving::save(self.path, content.as_bytes(), FileKind::ANY)?;
            return Ok(format!("Wrote {name}."));
        }
        let is_unchanged =
            Profile::named(self.path).is_ok_and(|now| now.text == candidate.profile.text);
        ensure!(is_unchanged, "{name} was edited during the run, so it was not updated: run again");
        saving::save(self.path, content.as_bytes(), FileKind::ANY)?;
        Ok(format!("Updated {name}:\n{}", text::indented(&changes.join("\n"), "  ").trim_end()))
    }
}

/// Returns an error if `path` exists and is not empty.
fn check_unused(path: &Path) -> Result<()> {
    let is_in_use = path.metadata().is_ok_and(|file| file.len() > 0);
    ensure!(
        !is_in_use,
        "{} exists, and the reasons in it would be lost: use --update-profile",
        path.display()
    );
    Ok(())
}
