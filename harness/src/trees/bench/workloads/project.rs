//! A generated build: its files, and how `mamake` is started on it.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};

/// The folder in the project's root that `INSTALLROOT` names. All outputs are written there.
pub const BUILD: &str = "build";
/// The second folder of `VPATH`, in a project that has a viewpath.
pub const SOURCE: &str = "source";

#[derive(Default)]
pub struct Project {
    /// The content of each file, by its path relative to the root. A path that ends in `/` is a
    /// folder.
    pub files: BTreeMap<String, String>,
    /// The files that get an older mtime than all others.
    pub old_files: Vec<String>,
    pub arguments: Vec<String>,
    pub variables: Vec<(String, String)>,
    /// Whether `mamake` runs in `BUILD` and finds its input in `SOURCE`. Otherwise it runs in the root.
    pub has_viewpath: bool,
    /// Whether the outputs of a build are kept for the next one, so that the timed builds have
    /// nothing to do.
    pub stays_built: bool,
}

impl Project {
    /// Returns a project whose Mamfile is one virtual rule. The rule contains `body`, followed by an
    /// action that prints `result`.
    pub fn of_rule(body: &str, result: &str) -> Project {
        let mamfile = format!("make all virtual notrace\n{body}exec - echo {result}\ndone\n");
        let mut project = Project::default();
        project.add_mamfile("Mamfile", &mamfile);
        project
    }

    /// Adds a Mamfile that consists of a line that sets the strict level, followed by `body`. The
    /// level is the value of the variable `LEVEL`, or the highest level if `LEVEL` is not set.
    pub fn add_mamfile(&mut self, path: &str, body: &str) {
        self.add(path, &format!("setv MAMAKE_STRICT %{{LEVEL-5}}\n{body}"));
    }

    pub fn add(&mut self, path: &str, content: &str) {
        self.files.insert(path.to_owned(), content.to_owned());
    }

    pub fn with_arguments(mut self, arguments: &[&str]) -> Project {
        self.arguments.extend(arguments.iter().map(|&word| word.to_owned()));
        self
    }

    pub fn is_parallel(&self) -> bool {
        self.arguments.iter().any(|word| word.starts_with("-j"))
    }

    /// Writes the project's files below `root`. They all get the same mtime, an hour ago, except that
    /// `old_files` are a minute older.
    pub fn write_to(&self, root: &Path) -> io::Result<()> {
        let an_hour_ago = SystemTime::now() - Duration::from_secs(3600);
        fs::create_dir_all(root.join(BUILD))?;
        for (name, content) in &self.files {
            if let Some((folder, _)) = name.rsplit_once('/') {
                fs::create_dir_all(root.join(folder))?;
            }
            if !name.ends_with('/') {
                fs::write(root.join(name), content)?;
                set_mtime(&root.join(name), NewMtime::At(an_hour_ago), Symlinks::Follow)?;
            }
        }
        for name in &self.old_files {
            let a_minute_earlier = an_hour_ago - Duration::from_secs(60);
            set_mtime(&root.join(name), NewMtime::At(a_minute_earlier), Symlinks::Follow)?;
        }
        Ok(())
    }
}

/// Repeats `text` `count` times. In each copy, `#` is replaced by the copy's number, counted from 0.
pub fn numbered(text: &str, count: usize) -> String {
    (0..count).map(|number| text.replace('#', &number.to_string())).collect()
}
