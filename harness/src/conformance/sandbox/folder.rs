//! The folder that holds a case's files.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use mamake::internals::text::path;
use walkdir::{DirEntry, WalkDir};

use super::clock::Clock;
use crate::conformance::case::template::Context;
use crate::conformance::case::{self, Name};
use crate::support::{cleanup, process, text};

const MOST_BYTES_READ: u64 = 256 << 20;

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
            let place = self.place(&file.name);
            self.clock.set_age(&place, file.age)?;
            if let Some(mode) = file.mode.filter(|_| file.name.is_folder()) {
                fs::set_permissions(&place, Permissions::from_mode(mode))?;
            }
        }
        self.clock.tick();
        Ok(())
    }

    fn create(&mut self, name: &Name, content: &[u8], mode: Option<u32>) -> Result<()> {
        let place = self.place(name);
        if name.is_folder() {
            return Ok(fs::create_dir_all(place)?);
        }
        place.parent().filter(|&parent| parent != self.root).map_or(Ok(()), fs::create_dir_all)?;
        process::write_file(&place, content, mode)?;
        self.given.insert(place);
        Ok(())
    }

    pub fn place(&self, name: &Name) -> PathBuf {
        self.root.join(path(name.bytes())).components().collect()
    }

    /// Refuses a path that an earlier step has led out of the folder with a link.
    fn check_inside(&self, place: &Path) -> Result<()> {
        let existing = place.ancestors().find(|part| part.symlink_metadata().is_ok());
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

    pub fn write(&mut self, name: &Name, content: &[u8], mode: Option<u32>) -> Result<()> {
        let place = self.place(name);
        self.check_inside(&place)?;
        ensure!(place.is_file() || !place.exists(), "it is not a plain file");
        self.create(name, content, mode)
    }

    pub fn copy(&mut self, from: &Name, to: &Name) -> Result<()> {
        self.check_inside(&self.place(from))?;
        let content = self.read(from).context("there is no such file to copy")?;
        self.write(to, &content, Some(self.place(from).metadata()?.permissions().mode() & 0o777))
    }

    pub fn touch(&mut self, name: &Name) -> Result<()> {
        let place = self.place(name);
        self.check_inside(&place)?;
        if !place.exists() {
            self.create(name, b"", None)?;
        }
        Ok(self.clock.touch(&place.canonicalize()?)?)
    }

    pub fn remove(&mut self, name: &Name) -> Result<()> {
        let place = self.place(name);
        self.check_inside(place.parent().unwrap_or(&place))?;
        self.given.retain(|given| !given.starts_with(&place));
        Ok(if place.symlink_metadata()?.is_dir() {
            cleanup::remove_tree(&place)
        } else {
            fs::remove_file(&place)
        }?)
    }

    pub fn has(&self, name: &Name) -> bool {
        self.place(name).symlink_metadata().is_ok()
    }

    pub fn read(&self, name: &Name) -> Option<Vec<u8>> {
        let place = self.place(name);
        self.check_inside(&place).ok()?;
        read_plain_file(&place)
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

    fn name_of(&self, place: &Path) -> Vec<u8> {
        place.strip_prefix(&self.root).unwrap_or(place).as_os_str().as_bytes().to_vec()
    }
}

/// Opening a FIFO would block.
fn read_plain_file(place: &Path) -> Option<Vec<u8>> {
    let mut content = Vec::new();
    let file = place.is_file().then(|| File::open(place).ok())??;
    file.take(MOST_BYTES_READ).read_to_end(&mut content).ok().map(|_| content)
}
