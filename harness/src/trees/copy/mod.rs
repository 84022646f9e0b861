//! Copies a user's tree, so that no build can write to the user's own files or git repository.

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
    /// Lists what a copy of `tree` at the path `copy` will contain. Both paths must be canonical. The
    /// folders in `skipped` are left out. Build folders, recordings and the temporary folders of
    /// `mamtest` are always left out.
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
            source.write(&path).with_context(|| source.write_error(&path))?;
        }
        self.prepare_repositories()?;
        self.copy_folder_mtimes()
    }

    /// Gives each folder of the copy the mtime of its original. Call this last, because adding a file
    /// to a folder changes the folder's mtime.
    pub fn copy_folder_mtimes(&self) -> Result<()> {
        let mut folders = self.sources.iter().filter(|(_, source)| source.is_folder());
        folders.try_for_each(|(name, source)| source.copy_mtime(&self.copy.join(name)))
    }
}
