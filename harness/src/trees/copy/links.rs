//! Keeps the links of a copy from leading back to the user's files.

use std::fs;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, ensure};

/// Below this folder of the copy lies what links lead to outside the tree, under its own full path.
pub const OUTSIDE: &str = ".mamtest-outside";

/// In `/`, `/usr` or `/usr/local`. Builds only read there, and a compiler would not work elsewhere.
const SYSTEM_FOLDERS: [&str; 13] = [
    "bin", "dev", "etc", "include", "lib", "lib32", "lib64", "libexec", "nix", "proc", "sbin",
    "share", "sys",
];

pub struct Redirection {
    /// What the link's copy points to.
    pub target: PathBuf,
    /// What must be copied too, for that to exist.
    pub outside: Option<PathBuf>,
}

/// Where the real path `path` lies in the copy of `tree`, relative to that copy.
pub fn name_in_copy(path: &Path, tree: &Path) -> PathBuf {
    match path.strip_prefix(tree) {
        Ok(inside) => inside.to_owned(),
        Err(_) => Path::new(OUTSIDE).join(path.strip_prefix("/").unwrap_or(path)),
    }
}

pub fn redirect(link: &Path, tree: &Path, copy: &Path) -> Result<Redirection> {
    let (target, real) = (fs::read_link(link)?, resolved(link));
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
    if is_the_systems(&target) || is_the_systems(&real) {
        return to(if target.is_absolute() { target } else { real });
    }
    ensure!(
        !tree.starts_with(&real),
        "it is a link to {}, which holds the tree: name that folder instead, or remove the link",
        real.display()
    );
    // What does not exist yet can be made only in a folder that does.
    let can_exist = real.parent().is_some_and(Path::is_dir);
    Ok(Redirection { target: in_copy, outside: can_exist.then_some(real) })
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
    const MAX_LINKS: usize = 40;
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
