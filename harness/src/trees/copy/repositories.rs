//! Gives each checkout in a copy a repository of its own.
//!
//! A `.git` may be a file or a link that leads anywhere, and a repository names its work trees.
//! So each becomes a folder in the copy, without those names.

use std::path::{Path, PathBuf};

use anyhow::Result;
use bstr::ByteSlice;
use mamake_common::text::path as as_path;
use walkdir::WalkDir;

use super::git::{NO_REPOSITORY, Repository, common_dir, lies_in_checkout, repository_around};
use super::git_subfolder;
use super::listing::{Listing, source_of};
use super::source::{FileKind, Source};

/// In a repository, these are of other work trees, or lead to them.
const LEFT_OUT: [&str; 4] = ["worktrees", "modules", "gitdir", "commondir"];
/// All that a subfolder needs of the repository around it, but for the objects.
const FOR_SUBFOLDER: [&str; 7] =
    ["HEAD", "config", "info", "packed-refs", "refs", "reftable", "shallow"];
/// A larger store of borrowed objects is read where it is. Git then renews the age of an object
/// there instead of writing the same one.
const MAX_OBJECT_BYTES: u64 = 500_000_000;
/// The settings that speak of the work tree.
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

    pub(super) fn is_subfolder(&self, repository: &Repository) -> bool {
        repository.top != self.tree && self.tree.starts_with(&repository.top)
    }

    fn add_repository(&mut self, repository: &Repository) -> Result<()> {
        let is_subfolder = self.is_subfolder(repository);
        let own = repository.name.join(".git");
        self.add_git_dir(&repository.git_dir, &own, is_subfolder)?;
        // A linked worktree has its head and index, and shares all else.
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
            if is_subfolder { vec![objects] } else { lenders_of(&objects) },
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
            let further: Vec<PathBuf> =
                lenders_of(&store).into_iter().filter(|lender| !stores.contains(lender)).collect();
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
        // Some tools share parts of a repository through links.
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

    /// The `.git` folders of the copy.
    pub fn git_dirs(&self) -> impl Iterator<Item = PathBuf> {
        self.repositories.iter().map(|repository| repository.name.join(".git"))
    }
}

/// The stores from which `objects` borrows, as after `git clone --shared`.
fn lenders_of(objects: &Path) -> Vec<PathBuf> {
    let list = std::fs::read(objects.join("info/alternates")).unwrap_or_default();
    let lines = list.lines().filter(|line| !line.is_empty());
    lines.filter_map(|line| objects.join(as_path(line)).canonicalize().ok()).collect()
}

fn is_huge(objects: &Path) -> bool {
    let files = WalkDir::new(objects).into_iter().flatten().filter_map(|file| file.metadata().ok());
    files.map(|file| file.len()).sum::<u64>() > MAX_OBJECT_BYTES
}

/// A setting is renamed, not removed, since its value may go on in the next line.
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
