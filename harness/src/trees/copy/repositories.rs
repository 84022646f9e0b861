//! Gives each git checkout in a copy a repository of its own.
//!
//! A `.git` may be a file or a symbolic link that points anywhere, and a repository stores the paths
//! of its work trees. If these were copied unchanged, git in the copy would work on the user's files.
//! So each `.git` becomes a real folder in the copy, without the stored paths.

use std::path::{Path, PathBuf};

use anyhow::Result;
use bstr::ByteSlice;
use mamake_common::text::path as as_path;
use walkdir::WalkDir;

use super::git::{NO_REPOSITORY, Repository, common_dir, lies_in_checkout, repository_around};
use super::git_subfolder;
use super::listing::{Listing, source_of};
use super::source::{FileKind, Source};

/// The entries of a git folder that belong to other work trees or point to them. They are not copied.
const LEFT_OUT: [&str; 4] = ["worktrees", "modules", "gitdir", "commondir"];
/// The entries of a git folder that are copied if the tree is only a subfolder of the checkout. Git's
/// objects are not in this list. The copy borrows them through git's alternates mechanism.
const FOR_SUBFOLDER: [&str; 7] =
    ["HEAD", "config", "info", "packed-refs", "refs", "reftable", "shallow"];
/// The largest alternate that is copied. An alternate is a folder of git objects that a repository
/// borrows from another one. For a larger alternate, git in the copy reads the user's folder directly.
/// The drawback is that git updates the mtime of an object there if the build writes an identical one.
const MAX_OBJECT_BYTES: u64 = 500_000_000;
/// The git settings that refer to the work tree. They are disabled in the copy.
const DROPPED_SETTINGS: [&str; 3] = ["worktree", "bare", "fsmonitor"];

impl Listing {
    pub(super) fn add_repositories(&mut self) -> Result<()> {
        let has_top = |all: &[Repository]| all.iter().any(|one| one.name.as_os_str().is_empty());
        if !has_top(&self.repositories) {
            self.repositories.extend(repository_around(&self.tree));
        }
        if !has_top(&self.repositories) && lies_in_checkout(&self.copy) {
            self.sources.retain(|name, _| !name.starts_with(".git"));
            self.sources
                .insert(".git".into(), Source::ours(FileKind::Text(NO_REPOSITORY.to_vec())));
        }
        let repositories = std::mem::take(&mut self.repositories);
        repositories.iter().try_for_each(|repository| self.add_repository(repository))?;
        self.repositories = repositories;
        Ok(())
    }

    /// Whether the tree is only a subfolder of the checkout of `repository`.
    pub(super) fn is_subfolder(&self, repository: &Repository) -> bool {
        repository.top != self.tree && self.tree.starts_with(&repository.top)
    }

    fn add_repository(&mut self, repository: &Repository) -> Result<()> {
        let is_subfolder = self.is_subfolder(repository);
        let own = repository.name.join(".git");
        self.add_git_dir(&repository.git_dir, &own, is_subfolder)?;
        // A linked worktree has its own `HEAD` and index, and shares everything else with the main
        // checkout through a common git folder.
        let (shared, users_shared) = match common_dir(&repository.git_dir) {
            Some(common) => {
                self.add_git_dir(&common, &own.join("common"), is_subfolder)?;
                self.append(&own.join("commondir"), b"common\n");
                (own.join("common"), common)
            }
            None => (own, repository.git_dir.clone()),
        };
        let objects = users_shared.join("objects");
        self.add_borrowed_objects(
            if is_subfolder { vec![objects] } else { alternates_of(&objects) },
            &shared,
        )?;
        if is_subfolder {
            for (file, info) in
                [(".gitignore", "info/exclude"), (".gitattributes", "info/attributes")]
            {
                let patterns = git_subfolder::patterns_above(repository, &self.tree, file);
                self.append(&shared.join(info), &patterns);
            }
        }
        self.append(&shared.join("info/exclude"), b"\n/.mamtest-*\n");
        self.append(&shared.join("config"), b"\n[sparse]\n\texpectFilesOutsideOfPatterns = true\n");
        Ok(())
    }

    /// Lets the copied repository `git_dir` read the objects in `stores`, by listing those object
    /// folders in its `info/alternates`. Each store is copied, together with the stores that it borrows
    /// from. A store above `MAX_OBJECT_BYTES` is not copied, and is listed by its original path.
    fn add_borrowed_objects(&mut self, mut stores: Vec<PathBuf>, git_dir: &Path) -> Result<()> {
        const ALTERNATES: &str = "info/alternates";
        let own_list = git_dir.join("objects").join(ALTERNATES);
        self.sources.remove(&own_list);
        let mut done = 0;
        while let Some(store) = stores.get(done).cloned() {
            done += 1;
            if is_huge(&store) {
                self.append(&own_list, &[store.as_os_str().as_encoded_bytes(), b"\n"].concat());
                continue;
            }
            let name = git_dir.join(format!("borrowed-{done}"));
            self.add_git_dir(&store, &name, false)?;
            self.sources.remove(&name.join(ALTERNATES));
            self.append(&own_list, format!("../borrowed-{done}\n").as_bytes());
            let further: Vec<PathBuf> = alternates_of(&store)
                .into_iter()
                .filter(|alternate| !stores.contains(alternate))
                .collect();
            stores.extend(further);
        }
        Ok(())
    }

    fn add_git_dir(&mut self, git_dir: &Path, name: &Path, is_subfolder: bool) -> Result<()> {
        let is_wanted = |entry: &walkdir::DirEntry| {
            let is_among = |names: &[&str]| names.iter().any(|name| entry.file_name() == *name);
            let is_left_out = is_among(&LEFT_OUT) || is_subfolder && !is_among(&FOR_SUBFOLDER);
            let is_lock = entry.path().extension().is_some_and(|extension| extension == "lock");
            entry.depth() == 0 || !(is_lock || entry.depth() == 1 && is_left_out)
        };
        // Symbolic links are followed, because some tools use them to share parts of a repository.
        for entry in WalkDir::new(git_dir).follow_links(true).into_iter().filter_entry(is_wanted) {
            if let Some((path, source)) = source_of(entry)? {
                self.sources
                    .insert(name.join(path.strip_prefix(git_dir)?).components().collect(), source);
            }
        }
        for config in ["config", "config.worktree"] {
            if let Some(source) = self.sources.get_mut(&name.join(config)) {
                let content = source.read().unwrap_or_default();
                source.kind = FileKind::Text(
                    content.lines_with_terminator().flat_map(without_work_tree).collect(),
                );
            }
        }
        Ok(())
    }

    fn append(&mut self, name: &Path, text: &[u8]) {
        self.add_folders_above(name);
        let source = self.sources.entry(name.to_owned()).or_insert(Source::ours(FileKind::File));
        source.kind = FileKind::Text([&source.read().unwrap_or_default(), text].concat());
    }

    /// Returns the `.git` folders of the copy, relative to the copy.
    pub fn git_dirs(&self) -> impl Iterator<Item = PathBuf> {
        self.repositories.iter().map(|repository| repository.name.join(".git"))
    }
}

/// Returns the object stores from which the store `objects` borrows, as after `git clone --shared`.
fn alternates_of(objects: &Path) -> Vec<PathBuf> {
    let list = std::fs::read(objects.join("info/alternates")).unwrap_or_default();
    let lines = list.lines().filter(|line| !line.is_empty());
    lines.filter_map(|line| objects.join(as_path(line)).canonicalize().ok()).collect()
}

fn is_huge(objects: &Path) -> bool {
    let files = WalkDir::new(objects).into_iter().flatten().filter_map(|file| file.metadata().ok());
    files.map(|file| file.len()).sum::<u64>() > MAX_OBJECT_BYTES
}

/// Disables one of the `DROPPED_SETTINGS` if this line of a git config file sets it. The setting is
/// renamed instead of removed, because its value may continue on the next line.
fn without_work_tree(line: &[u8]) -> Vec<u8> {
    let after_section = match line.trim_ascii_start().first() {
        Some(b'[') => line.find_byte(b']').map_or(0, |bracket| bracket + 1),
        _ => 0,
    };
    let setting = line[after_section..].trim_ascii_start();
    let key = setting.split(|byte| b" \t\r\n=;#".contains(byte)).next().unwrap_or_default();
    if !DROPPED_SETTINGS.iter().any(|name| key.eq_ignore_ascii_case(name.as_bytes())) {
        return line.to_vec();
    }
    [&line[..line.len() - setting.len()], b"original-", setting].concat()
}
