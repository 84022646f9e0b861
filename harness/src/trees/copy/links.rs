//! Redirects the symbolic links in a copy, so that none of them leads back to the user's files.

use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, ensure};

/// If a link points outside the tree, its target is copied into this folder of the copy. Each target
/// keeps its full original path below this folder.
pub const OUTSIDE: &str = ".mamtest-outside";

/// The names of the system's folders in `/`, `/usr` and `/usr/local`. Links into these folders are
/// left unchanged. Builds only read there, and a compiler would not work if it were copied elsewhere.
const SYSTEM_FOLDERS: [&str; 13] = [
    "bin", "dev", "etc", "include", "lib", "lib32", "lib64", "libexec", "nix", "proc", "sbin",
    "share", "sys",
];

pub struct Redirection {
    /// The target that the link gets in the copy.
    pub target: PathBuf,
    /// A file or folder outside the tree that must be copied too, so that `target` exists.
    pub outside: Option<PathBuf>,
}

/// Returns where the canonical path `path` goes in the copy of `tree`. The result is relative to the
/// copy.
pub fn name_in_copy(path: &Path, tree: &Path) -> PathBuf {
    match path.strip_prefix(tree) {
        Ok(inside) => inside.to_owned(),
        Err(_) => Path::new(OUTSIDE).join(path.strip_prefix("/").unwrap_or(path)),
    }
}

/// Decides where the symbolic link `link` must point in the copy.
pub fn redirect(link: &Path, tree: &Path, copy: &Path) -> Result<Redirection> {
    let target = fs::read_link(link)?;
    let real = resolved(link);
    let in_copy = copy.join(name_in_copy(&real, tree));
    let to = |target: PathBuf| Ok(Redirection { target, outside: None });
    if real.starts_with(copy) {
        return to(real);
    }
    if real.starts_with(tree) {
        let depth = link.strip_prefix(tree).map(|inside| inside.components().count());
        let is_portable = depth.is_ok_and(|depth| stays_inside(&target, depth));
        return to(if is_portable { target } else { in_copy });
    }
    if is_system_path(&target) || is_system_path(&real) {
        return to(if target.is_absolute() { target } else { real });
    }
    ensure!(
        !tree.starts_with(&real),
        "it is a link to {}, which holds the tree: name that folder instead, or remove the link",
        real.display()
    );
    // The link points outside the tree, and its target may not exist yet. A build can create that
    // target only if its parent folder exists. If the parent is missing too, nothing needs to be
    // copied.
    let can_exist = real.parent().is_some_and(Path::is_dir);
    let outside = if can_exist { Some(real) } else { None };
    Ok(Redirection { target: in_copy, outside })
}

fn is_system_path(path: &Path) -> bool {
    let below = ["/usr/local", "/usr", "/"].iter().find_map(|top| path.strip_prefix(top).ok());
    below.is_some_and(|below| SYSTEM_FOLDERS.iter().any(|folder| below.starts_with(folder)))
        && !path.starts_with("/dev/shm")
        && !path.components().any(|part| part == Component::ParentDir)
}

/// Whether `target` is a relative path that never climbs above the top of the tree. `depth` is the
/// number of components in the link's own path, relative to the tree.
fn stays_inside(target: &Path, depth: usize) -> bool {
    let step = |depth: usize, part: Component| match part {
        Component::Normal(_) => Some(depth + 1),
        Component::CurDir => Some(depth),
        Component::ParentDir => depth.checked_sub(1),
        Component::RootDir | Component::Prefix(_) => None,
    };
    target.components().try_fold(depth - 1, step).is_some()
}

/// Resolves all symbolic links in `path`. Unlike `canonicalize`, this works if the path does not
/// exist.
fn resolved(path: &Path) -> PathBuf {
    const MAX_LINKS: usize = 40;
    let mut real = PathBuf::new();
    let mut links = 0;
    let mut rest = path.to_owned();
    while let Some(part) = rest.components().next() {
        let after: PathBuf = rest.components().skip(1).collect();
        match part {
            Component::ParentDir => drop(real.pop()),
            Component::CurDir => {}
            _ => real.push(part),
        }
        rest = match fs::read_link(&real) {
            Ok(target) if links < MAX_LINKS => {
                links += 1;
                real.pop();
                target.join(after)
            }
            _ => after,
        };
    }
    real
}
