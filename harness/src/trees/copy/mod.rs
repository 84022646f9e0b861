//! Copies a user's tree, so that no build can write in the user's own files or repository.

pub mod git;
mod git_index;
mod git_subfolder;
mod links;
mod listing;
mod repositories;
pub mod source;

use std::path::Path;

use anyhow::{Context, Result};
#[cfg(any(target_os = "linux", target_os = "android"))]
pub use links::OUTSIDE;
pub use listing::{Listing, MARKER, RECORDING_INDEX, RECORDING_MARKER, is_build_dir, is_recording};

use crate::support::cleanup;

impl Listing {
    /// Both paths are real ones. `skipped` are folders to leave out, as build folders,
    /// recordings and our temporary folders always are.
    pub fn of(tree: &Path, copy: &Path, skipped: &[&Path]) -> Result<Listing> {
        let mut listing = Listing::of_files(tree, copy, skipped)?;
        listing.add_repositories()?;
        Ok(listing)
    }

    /// Makes the copy, which must not exist yet.
    pub fn write(&self) -> Result<()> {
        for (name, source) in &self.sources {
            cleanup::check_not_interrupted()?;
            let path = self.copy.join(name);
            source.write(&path).with_context(|| source.complaint(&path))?;
        }
        self.prepare_repositories()?;
        self.copy_ages_of_folders()
    }

    pub fn copy_ages_of_folders(&self) -> Result<()> {
        let mut folders = self.sources.iter().filter(|(_, source)| source.is_folder());
        folders.try_for_each(|(name, source)| source.copy_age(&self.copy.join(name)))
    }
}
