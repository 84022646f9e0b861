//! Copies a user's tree, so that no build can write in the user's own files.

use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileTypeExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use walkdir::{DirEntry, WalkDir};

use crate::support::{cleanup, suspension};

/// Below this folder of the copy lies what links lead to outside the tree, under its own full path.
pub const OUTSIDE: &str = ".mamtest-outside";

/// In `/`, `/usr` or `/usr/local`. Builds only read there, and a compiler would not work elsewhere.
const SYSTEM_FOLDERS: [&str; 13] = [
    "bin", "dev", "etc", "include", "lib", "lib32", "lib64", "libexec", "nix", "proc", "sbin",
    "share", "sys",
];

/// Keeps ages and the modes of files, since a build goes by them. What `to` already has is replaced
/// only by a newer file. `skipped` are folders to leave out, such as our own.
pub fn copy_tree(from: &Path, to: &Path, skipped: &[&Path]) -> Result<()> {
    let mut copier = Copier { from, to, roots: vec![from.to_owned()] };
    let (mut new_folders, mut done) = (Vec::new(), 0);
    while let Some(root) = copier.roots.get(done).cloned() {
        done += 1;
        copier.place_of(&root).parent().map_or(Ok(()), fs::create_dir_all)?;
        let entries = root.exists().then(|| WalkDir::new(&root)).into_iter();
        let is_wanted = |entry: &DirEntry| !skipped.contains(&entry.path());
        for entry in entries.flat_map(|entries| entries.into_iter().filter_entry(is_wanted)) {
            cleanup::check_not_interrupted()?;
            let entry = entry?;
            let (copy, original) = (copier.place_of(entry.path()), entry.metadata()?);
            if original.is_dir() && !copy.exists() {
                new_folders.push((copy.clone(), original.modified()?));
            }
            copier
                .copy(entry.path(), &original, &copy)
                .with_context(|| format!("cannot copy {}", entry.path().display()))?;
        }
    }
    new_folders.into_iter().try_for_each(|(folder, age)| Ok(File::open(folder)?.set_modified(age)?))
}

struct Copier<'a> {
    from: &'a Path,
    to: &'a Path,
    /// The tree, and then all that links lead to outside it.
    roots: Vec<PathBuf>,
}

impl Copier<'_> {
    fn place_of(&self, path: &Path) -> PathBuf {
        match path.strip_prefix(self.from) {
            Ok(inside) => self.to.join(inside),
            Err(_) => self.to.join(OUTSIDE).join(path.strip_prefix("/").unwrap_or(path)),
        }
    }

    fn copy(&mut self, path: &Path, original: &Metadata, copy: &Path) -> Result<()> {
        let link_target = original.is_symlink().then(|| self.redirect(path)).transpose()?;
        if let Ok(earlier) = copy.symlink_metadata() {
            let is_current = earlier.modified()? >= original.modified()?;
            if original.is_dir() && earlier.is_dir() || !original.is_dir() && is_current {
                return Ok(());
            }
            if earlier.is_dir() { cleanup::remove_tree(copy) } else { fs::remove_file(copy) }?;
        }
        if let Some(target) = link_target {
            symlink(target, copy)?;
        } else if original.is_dir() {
            fs::create_dir(copy)?;
        } else if original.is_file() {
            fs::copy(path, copy)?;
            File::open(copy)?.set_modified(original.modified()?)?;
        } else if original.file_type().is_fifo() {
            // Not every system has the call in the library that we use.
            let status = suspension::prepare(Command::new("mkfifo").arg(copy)).status()?;
            ensure!(status.success(), "mkfifo failed");
        }
        Ok(())
    }

    /// What the copy of `link` must point to.
    fn redirect(&mut self, link: &Path) -> Result<PathBuf> {
        let target = fs::read_link(link)?;
        let real = resolved(link);
        if real.starts_with(self.from) {
            let depth = link.strip_prefix(self.from).map(|inside| inside.components().count());
            let is_portable = depth.is_ok_and(|depth| stays_inside(&target, depth));
            return Ok(if is_portable { target } else { self.place_of(&real) });
        }
        if is_the_systems(&target) || is_the_systems(&real) {
            return Ok(if target.is_absolute() { target } else { real });
        }
        ensure!(
            !self.from.starts_with(&real),
            "it is a link to {}, which holds the tree: name that folder instead, or remove the link",
            real.display()
        );
        // What does not exist yet can be made only in a folder that does.
        let can_exist = real.parent().is_some_and(Path::is_dir);
        if can_exist && !self.roots.iter().any(|root| real.starts_with(root)) {
            self.roots.push(real.clone());
        }
        Ok(self.place_of(&real))
    }
}

fn is_the_systems(path: &Path) -> bool {
    let below = ["/usr/local", "/usr", "/"].iter().find_map(|top| path.strip_prefix(top).ok());
    below.is_some_and(|below| SYSTEM_FOLDERS.iter().any(|folder| below.starts_with(folder)))
        && !path.starts_with("/dev/shm")
        && !path.components().any(|part| part == Component::ParentDir)
}

/// Whether `target` never climbs above the root, from a link that lies `depth` below it.
fn stays_inside(target: &Path, depth: usize) -> bool {
    let step = |depth: usize, part: Component| match part {
        Component::Normal(_) => Some(depth + 1),
        Component::CurDir => Some(depth),
        Component::ParentDir => depth.checked_sub(1),
        Component::RootDir | Component::Prefix(_) => None,
    };
    target.components().try_fold(depth - 1, step).is_some()
}

/// Where `path` leads, even if nothing is there yet.
fn resolved(path: &Path) -> PathBuf {
    const MOST_LINKS: usize = 40;
    let (mut real, mut links) = (PathBuf::new(), 0);
    let mut rest = path.to_owned();
    while let Some(part) = rest.components().next() {
        let after: PathBuf = rest.components().skip(1).collect();
        match part {
            Component::ParentDir => drop(real.pop()),
            Component::CurDir => {}
            _ => real.push(part),
        }
        rest = match fs::read_link(&real) {
            Ok(target) if links < MOST_LINKS => {
                links += 1;
                real.pop();
                target.join(after)
            }
            _ => after,
        };
    }
    real
}
