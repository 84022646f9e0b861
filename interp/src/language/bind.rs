//! `bind` finds out how to link with a library, and makes the current rule depend on it:
//! `bind.variable`, `bind.archive`, `bind.once`, `bind.requirements`, `bind.list-value`,
//! `bind.cycle`, `bind.dontcare`, `bind.test-command`, `bind.ages`, `bind.unlisted`,
//! `bind.headers`, `bind.headers-scope`, `bind.own-library`, `bind.feature-tests` and
//! `parallel.bind`.

use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;
use std::{fs, mem};

use super::input::Source;
use super::rules::Attributes;
use super::state::{Files, Interpreter};
use super::variables::Automatic;
use crate::diagnostic::{Cause, Result, system};
use crate::limits::Limit;
use crate::system::files::age_of;
use crate::system::scratch;
use crate::text;

pub fn memory_of(files: &Files) -> usize {
    const OVERHEAD_OF_AN_ENTRY: usize = 80;
    files.iter().map(|file| file.len() + OVERHEAD_OF_AN_ENTRY).sum()
}

/// Where a library stands among the lists that lead to it.
#[derive(Clone, Copy, Default)]
struct Nesting {
    depth: usize,
    /// The length of all that will precede it in the outermost value.
    preceding_bytes: usize,
}

/// How to link with a library and all that it needs.
#[derive(Default)]
struct Linkage {
    arguments: Vec<u8>,
    /// The arguments that are not `-l` flags, each once.
    files: Files,
}

impl Linkage {
    fn of_word(word: &[u8]) -> Linkage {
        Linkage { arguments: word.to_vec(), files: files_among([word]) }
    }

    fn append(&mut self, more: Linkage) -> Result<()> {
        Limit::Expansion.check(self.arguments.len() + 1 + more.arguments.len())?;
        self.arguments.push(b' ');
        self.arguments.extend(more.arguments);
        self.files.extend(more.files);
        Ok(())
    }
}

impl Interpreter<'_, '_> {
    pub(super) fn bind(&mut self, library: &[u8], attributes: &[u8]) -> Result<()> {
        let attributes = self.parse_attributes(attributes)?;
        self.build.console.debug(2, "bind", library);
        let linkage = self.linkage(library, attributes.dontcare, Nesting::default())?;

        let target = self.rules.name(self.block.rule);
        let is_feature_test = target.starts_with(b"FEATURE/") || target == b"configure.h";
        if is_feature_test && self.build.dialect.feature_tests_bind_only_the_variable() {
            return Ok(());
        }
        let own_rule = self.rules.find(&archive_name(library));
        if let Some(id) = own_rule {
            self.depend_on(id)?;
        }
        for file in &linkage.files {
            self.depend_on_file(file, attributes)?;
        }
        // A library of this Mamfile has declared its headers itself.
        if own_rule.is_some_and(|id| self.rules[id].made) {
            return Ok(());
        }
        self.depend_on_headers(library)
    }

    /// Takes the linkage from `%{mam_libNAME}`, which it sets first if need be.
    fn linkage(&mut self, library: &[u8], optional: bool, nesting: Nesting) -> Result<Linkage> {
        let variable = [b"mam_lib", library].concat();
        if let Some(value) = self.build.variables.get(&variable) {
            let known_files = self.libraries.get(library).cloned();
            return Ok(Linkage {
                arguments: value.to_vec(),
                files: known_files.unwrap_or_else(|| files_among(text::words(value))),
            });
        }
        Limit::Libraries.check(nesting.depth + 1)?;
        Limit::Expansion.check(nesting.preceding_bytes)?;
        let own_word = self.archive_or_flag(library)?;
        // Set before the list is read, which names the library itself and may form a cycle.
        let mut linkage = Linkage::of_word(&own_word);
        self.remember(library, &variable, &linkage)?;
        if let Some(words) = self.requirements(library)? {
            linkage = Linkage::default();
            for word in text::words(&words).filter(|word| *word != b"-") {
                let inner = Nesting {
                    depth: nesting.depth + 1,
                    preceding_bytes: nesting.preceding_bytes + linkage.arguments.len(),
                };
                linkage.append(match word.strip_prefix(b"-l") {
                    Some(needed) => self.linkage(needed, false, inner)?,
                    None => Linkage::of_word(word),
                })?;
            }
        } else if optional && !self.links_with(&own_word)? {
            linkage = Linkage::default();
        }
        self.remember(library, &variable, &linkage)?;
        Ok(linkage)
    }

    fn remember(&mut self, library: &[u8], variable: &[u8], linkage: &Linkage) -> Result<()> {
        self.build.variables.set(variable, &linkage.arguments);
        self.libraries.insert(library.to_vec(), linkage.files.clone());
        self.check_memory(linkage.arguments.len() + memory_of(&linkage.files))
    }

    /// The library's archive, here or installed, or else the flag that makes the linker look.
    fn archive_or_flag(&mut self, library: &[u8]) -> Result<Vec<u8>> {
        let local = archive_name(library);
        if self.exists_when_made(&local)? {
            return Ok(local);
        }
        let installed = [self.build.variables.required("INSTALLROOT")?, b"/lib/", &local].concat();
        Ok(if self.exists_when_made(&installed)? { installed } else { [b"-l", library].concat() })
    }

    fn exists_when_made(&mut self, archive: &[u8]) -> Result<bool> {
        if let Some(id) = self.rules.find(archive) {
            self.await_rule(id)?;
        }
        Ok(age_of(archive).is_some())
    }

    /// The words of `NAME.req`, or else of the installed copy.
    fn requirements(&mut self, library: &[u8]) -> Result<Option<Vec<u8>>> {
        let paths = [Some([library, b".req"].concat()), self.installed(b"/lib/lib/", library)];
        let Some(file) = paths.into_iter().flatten().find(|file| text::path(file).is_file()) else {
            return Ok(None);
        };
        self.hooks.file_read(self.rules.name(self.block.rule), &file, &self.source.location);
        let mut source = Source::open(&file)?;
        let (mut line, mut words) = (Vec::new(), Vec::new());
        while source.read_line(&mut line)? {
            Limit::Expansion.check(words.len()).map_err(|stop| stop.or_at(&source.location))?;
            words.extend(line.iter().chain(b" "));
        }
        Ok(Some(words))
    }

    /// Whether the compiler can link an empty program with `argument`.
    fn links_with(&mut self, argument: &[u8]) -> Result<bool> {
        let variables = &self.build.variables;
        let compiler = variables.get(b"CC").ok_or_else(|| Cause::UndefinedVariable.about(b"CC"))?;
        let folder = scratch::folder()?;
        // A name that nothing else has, since flags such as `-save-temps` put files of that name here.
        let stem = folder.path().file_name().unwrap_or_default();
        let program = folder.path().join(stem);
        let source = program.with_extension("c");
        fs::write(&source, "int main(void) { return 0; }\n")
            .map_err(system("cannot write a test program"))?;
        let words = [
            compiler,
            variables.get(b"CCFLAGS").unwrap_or_default(),
            b"-o",
            &text::shell_word(program.as_os_str().as_bytes()),
            &text::shell_word(source.as_os_str().as_bytes()),
            &text::shell_word(argument),
        ];
        let mut launch = self.build.launch(&words.join(&b' '))?;
        launch.command.stdout(Stdio::null()).stderr(Stdio::null());
        let status = self.build.jobs.run(launch);
        scratch::remove_namesakes_here(stem);
        Ok(status? == 0)
    }

    fn depend_on_file(&mut self, file: &[u8], attributes: Attributes) -> Result<()> {
        let id = self.rules.find_or_add(file);
        self.await_rule(id)?;
        self.rules[id].add_attributes(Attributes { is_virtual: false, ..attributes });
        self.rules[id].age = self.locate(id).max(self.rules[id].age);
        self.depend_on(id)
    }

    /// The rules for the library's installed headers are read once, and then referred to.
    fn depend_on_headers(&mut self, library: &[u8]) -> Result<()> {
        let headers = self.rules.find(&[b"_hdrdeps_lib", library, b"_"].concat());
        if let Some(id) = headers.filter(|&id| self.rules[id].made) {
            return self.depend_on(id);
        }
        let Some(file) = self.installed(b"/lib/mam/", library) else {
            return Ok(());
        };
        let fresh = Automatic::for_target(self.rules.name(self.block.rule));
        let own = mem::replace(&mut self.build.variables.automatic, fresh);
        self.include_if_found(&file)?;
        self.build.variables.automatic = own;
        Ok(())
    }

    /// The path of an optional file. Without `INSTALLROOT`, nothing is installed.
    fn installed(&self, folder: &[u8], name: &[u8]) -> Option<Vec<u8>> {
        Some([self.build.variables.non_empty("INSTALLROOT")?, folder, name].concat())
    }
}

fn archive_name(library: &[u8]) -> Vec<u8> {
    [b"lib", library, b".a"].concat()
}

fn files_among<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Files {
    let files = words.into_iter().filter(|word| !word.starts_with(b"-l"));
    files.map(<[u8]>::to_vec).collect()
}
