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
    /// Free of symbolic links.
    pub root: PathBuf,
    clock: Clock,
    /// The files that the case itself has written.
    given: BTreeSet<PathBuf>,
}

impl Folder {
    pub fn new(root: PathBuf) -> Folder {
        Folder { root, clock: Clock::new(), given: BTreeSet::new() }
    }

    pub fn lay_out(&mut self, files: &[case::File], context: Context) -> Result<()> {
        for file in files {
            self.create(&file.name, &file.content.render(context), file.mode)
                .with_context(|| format!("cannot create {}", text::one_line(file.name.bytes())))?;
        }
        self.clock.absorb_changes(&self.root);
        // Last, since a new file changes its folder's age, and a folder's mode may forbid one.
        for file in files {
            let full_path = self.path_of(&file.name);
            self.clock.set_age(&full_path, file.age)?;
            if let Some(mode) = file.mode.filter(|_| file.name.is_folder()) {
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
        full_path
            .parent()
            .filter(|&parent| parent != self.root)
            .map_or(Ok(()), fs::create_dir_all)?;
        process::write_file(&full_path, content, mode)?;
        self.given.insert(full_path);
        Ok(())
    }

    pub fn path_of(&self, name: &FileName) -> PathBuf {
        self.root.join(path(name.bytes())).components().collect()
    }

    /// Refuses a path that an earlier step has led out of the folder with a link.
    fn check_inside(&self, full_path: &Path) -> Result<()> {
        let existing = full_path.ancestors().find(|part| part.symlink_metadata().is_ok());
        let real = existing.and_then(|part| part.canonicalize().ok());
        ensure!(
            real.is_some_and(|real| real.starts_with(&self.root)),
            "a link leads outside the case's folder"
        );
        Ok(())
    }

    /// Dates what has changed, so that all that comes next is newer.
    pub fn let_time_pass(&mut self) {
        self.clock.absorb_changes(&self.root);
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
        Ok(if full_path.symlink_metadata()?.is_dir() {
            cleanup::remove_tree(&full_path)
        } else {
            fs::remove_file(&full_path)
        }?)
    }

    pub fn has(&self, name: &FileName) -> bool {
        self.path_of(name).symlink_metadata().is_ok()
    }

    pub fn read(&self, name: &FileName) -> Option<Vec<u8>> {
        let full_path = self.path_of(name);
        self.check_inside(&full_path).ok()?;
        read_plain_file(&full_path)
    }

    /// All but folders that the case has not written itself, in byte order.
    pub fn new_files(&self) -> Vec<Vec<u8>> {
        let new = self.all_but_folders().filter(|entry| !self.given.contains(entry.path()));
        let mut names: Vec<Vec<u8>> = new.map(|entry| self.name_of(entry.path())).collect();
        names.sort();
        names
    }

    /// The name of all but folders, with the content of those that are plain files.
    pub fn contents(&self) -> impl Iterator<Item = (Vec<u8>, Option<Vec<u8>>)> {
        self.all_but_folders().map(|entry| {
            let content = entry.file_type().is_file().then(|| read_plain_file(entry.path()));
            (self.name_of(entry.path()), content.flatten())
        })
    }

    fn all_but_folders(&self) -> impl Iterator<Item = DirEntry> {
        WalkDir::new(&self.root).into_iter().flatten().filter(|entry| !entry.file_type().is_dir())
    }

    fn name_of(&self, full_path: &Path) -> Vec<u8> {
        full_path.strip_prefix(&self.root).unwrap_or(full_path).as_os_str().as_bytes().to_vec()
    }
}

/// Opening a FIFO would block.
fn read_plain_file(full_path: &Path) -> Option<Vec<u8>> {
    let mut content = Vec::new();
    let file = full_path.is_file().then(|| File::open(full_path).ok())??;
    file.take(MAX_BYTES_READ).read_to_end(&mut content).ok().map(|_| content)
}
