//! The folder that holds a case's files.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use mamake_common::text::path;
use walkdir::{DirEntry, WalkDir};

use super::clock::Clock;
use crate::conformance::case::template::Context;
use crate::conformance::case::{self, FileName};
use crate::support::{cleanup, process, text};

const MAX_BYTES_READ: u64 = 256 << 20;

pub struct Folder {
    /// The path of the folder. No component of the path is a symbolic link.
    pub root: PathBuf,
    clock: Clock,
    /// The files that the case's own file sections and steps have written. Files that `mamake` or a
    /// shell command has created are not included.
    given: BTreeSet<PathBuf>,
}

impl Folder {
    pub fn new(root: PathBuf) -> Folder {
        Folder { root, clock: Clock::new(), given: BTreeSet::new() }
    }

    /// Creates the case's initial files, with their modes and mtimes.
    pub fn lay_out(&mut self, files: &[case::File], context: Context) -> Result<()> {
        for file in files {
            self.create(&file.name, &file.content.render(context), file.mode)
                .with_context(|| format!("cannot create {}", text::one_line(file.name.bytes())))?;
        }
        self.clock.backdate_changes(&self.root);
        // Set the mtimes and the folders' modes only now that all files exist. Creating a file changes
        // its folder's mtime, and a folder's mode may forbid creating files in it.
        for file in files {
            let full_path = self.path_of(&file.name);
            self.clock.set_stated_mtime(&full_path, file.mtime)?;
            if file.name.is_folder()
                && let Some(mode) = file.mode
            {
                fs::set_permissions(&full_path, Permissions::from_mode(mode))?;
            }
        }
        self.clock.tick();
        Ok(())
    }

    fn create(&mut self, name: &FileName, content: &[u8], mode: Option<u32>) -> Result<()> {
        let full_path = self.path_of(name);
        if name.is_folder() {
            return Ok(fs::create_dir_all(full_path)?);
        }
        if let Some(parent) = full_path.parent()
            && parent != self.root
        {
            fs::create_dir_all(parent)?;
        }
        process::write_file(&full_path, content, mode)?;
        self.given.insert(full_path);
        Ok(())
    }

    pub fn path_of(&self, name: &FileName) -> PathBuf {
        self.root.join(path(name.bytes())).components().collect()
    }

    /// Returns an error if `full_path` resolves to a place outside the folder. That can happen if an
    /// earlier step has made a symbolic link.
    fn check_inside(&self, full_path: &Path) -> Result<()> {
        let existing = full_path.ancestors().find(|part| part.symlink_metadata().is_ok());
        let real = existing.and_then(|part| part.canonicalize().ok());
        ensure!(
            real.is_some_and(|real| real.starts_with(&self.root)),
            "a link leads outside the case's folder"
        );
        Ok(())
    }

    /// Sets the mtime of each changed file to the simulated time. Then advances the simulated clock,
    /// so that later changes are newer.
    pub fn advance_clock(&mut self) {
        self.clock.backdate_changes(&self.root);
        self.clock.tick();
    }

    pub fn write(&mut self, name: &FileName, content: &[u8], mode: Option<u32>) -> Result<()> {
        let full_path = self.path_of(name);
        self.check_inside(&full_path)?;
        ensure!(full_path.is_file() || !full_path.exists(), "it is not a plain file");
        self.create(name, content, mode)
    }

    pub fn copy(&mut self, from: &FileName, to: &FileName) -> Result<()> {
        self.check_inside(&self.path_of(from))?;
        let content = self.read(from).context("there is no such file to copy")?;
        self.write(to, &content, Some(self.path_of(from).metadata()?.permissions().mode() & 0o777))
    }

    pub fn touch(&mut self, name: &FileName) -> Result<()> {
        let full_path = self.path_of(name);
        self.check_inside(&full_path)?;
        if !full_path.exists() {
            self.create(name, b"", None)?;
        }
        Ok(self.clock.touch(&full_path.canonicalize()?)?)
    }

    pub fn remove(&mut self, name: &FileName) -> Result<()> {
        let full_path = self.path_of(name);
        self.check_inside(full_path.parent().unwrap_or(&full_path))?;
        self.given.retain(|given| !given.starts_with(&full_path));
        if full_path.symlink_metadata()?.is_dir() {
            cleanup::remove_tree(&full_path)?;
        } else {
            fs::remove_file(&full_path)?;
        }
        Ok(())
    }

    pub fn has(&self, name: &FileName) -> bool {
        self.path_of(name).symlink_metadata().is_ok()
    }

    pub fn read(&self, name: &FileName) -> Option<Vec<u8>> {
        let full_path = self.path_of(name);
        self.check_inside(&full_path).ok()?;
        read_plain_file(&full_path)
    }

    /// Returns the sorted names of the files that `mamake` or a shell command has created, as opposed
    /// to those that the case provides. Folders are left out.
    pub fn new_files(&self) -> Vec<Vec<u8>> {
        let new = self.all_but_folders().filter(|entry| !self.given.contains(entry.path()));
        let mut names: Vec<Vec<u8>> = new.map(|entry| self.name_of(entry.path())).collect();
        names.sort();
        names
    }

    /// Returns the name of every entry except folders, with its content if it is a regular file.
    pub fn contents(&self) -> impl Iterator<Item = (Vec<u8>, Option<Vec<u8>>)> {
        self.all_but_folders().map(|entry| {
            let content =
                if entry.file_type().is_file() { read_plain_file(entry.path()) } else { None };
            (self.name_of(entry.path()), content)
        })
    }

    fn all_but_folders(&self) -> impl Iterator<Item = DirEntry> {
        WalkDir::new(&self.root).into_iter().flatten().filter(|entry| !entry.file_type().is_dir())
    }

    fn name_of(&self, full_path: &Path) -> Vec<u8> {
        full_path.strip_prefix(&self.root).unwrap_or(full_path).as_os_str().as_bytes().to_vec()
    }
}

/// Reads a regular file. Returns `None` for any other kind, because opening a FIFO would block.
fn read_plain_file(full_path: &Path) -> Option<Vec<u8>> {
    if !full_path.is_file() {
        return None;
    }
    let mut content = Vec::new();
    File::open(full_path).ok()?.take(MAX_BYTES_READ).read_to_end(&mut content).ok()?;
    Some(content)
}
