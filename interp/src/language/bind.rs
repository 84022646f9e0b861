//! The `bind` command, which finds out how to link with a library and makes the current rule
//! depend on it.

use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;
use std::{fs, mem};

use mamake_common::mtime::mtime_of;
use mamake_common::text;

use super::hooks::Event;
use super::input::Source;
use super::rules::Attributes;
use super::state::{Files, Interpreter};
use super::variables::Automatic;
use crate::diagnostic::{Cause, Result, system};
use crate::limits::Limit;
use crate::system::scratch;

/// Estimates how much memory `files` takes.
pub fn memory_of(files: &Files) -> usize {
    const OVERHEAD_OF_AN_ENTRY: usize = 80;
    files.iter().map(|file| file.len() + OVERHEAD_OF_AN_ENTRY).sum()
}

/// How far the expansion of a `bind` has got. A library's `.req` file lists the libraries that it
/// needs, and those have `.req` files too. This state lets the recursion check the limits on depth and
/// length as it goes, before the whole list of linker arguments is built.
#[derive(Clone, Copy, Default)]
struct Nesting {
    depth: usize,
    /// How many bytes of linker arguments the enclosing libraries have collected so far.
    preceding_bytes: usize,
}

/// The linker arguments for a library and for all the libraries that it needs.
#[derive(Default)]
struct Linkage {
    arguments: Vec<u8>,
    /// The arguments that are files and not `-l` flags, without duplicates.
    files: Files,
}

impl Linkage {
    fn of_word(word: &[u8]) -> Linkage {
        Linkage { arguments: word.to_vec(), files: files_among([word]) }
    }

    /// `bind.list-value`: each word in a `.req` file adds a space and the linker arguments for that
    /// word.
    fn append(&mut self, more: Linkage) -> Result<()> {
        Limit::Expansion.check(self.arguments.len() + 1 + more.arguments.len())?;
        self.arguments.push(b' ');
        self.arguments.extend(more.arguments);
        self.files.extend(more.files);
        Ok(())
    }
}

impl Interpreter<'_, '_> {
    /// Carries out a `bind` command.
    /// `bind.unlisted`: the prerequisites that it adds do not appear in automatic variables such as
    /// `%{^}`.
    pub(super) fn bind(&mut self, library: &[u8], attributes: &[u8]) -> Result<()> {
        let attributes = self.parse_attributes(attributes)?;
        self.build.console.debug(2, "bind", library);
        let linkage = self.linkage(library, attributes.dontcare, Nesting::default())?;

        let target = self.rules.name(self.block.rule);
        // `bind.feature-tests`: in the oldest edition, `bind` adds no prerequisites to a rule that
        // probes the system's features. Such a rule is recognized by its name.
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
        // `bind.own-library`: a Mamfile that builds the library itself has its own rules for the
        // library's headers. So do not add the installed headers.
        if own_rule.is_some_and(|id| self.rules[id].state.is_made()) {
            return Ok(());
        }
        self.depend_on_headers(library)
    }

    /// `bind.variable`: returns the linker arguments in `%{mam_libNAME}`. Defines that variable first
    /// if necessary.
    fn linkage(&mut self, library: &[u8], optional: bool, nesting: Nesting) -> Result<Linkage> {
        let variable = [b"mam_lib", library].concat();
        // `bind.once`: if `%{mam_libNAME}` is already defined, use its value and do not search again.
        if let Some(value) = self.build.variables.get(&variable) {
            let known_files = self.libraries.get(library).cloned();
            return Ok(Linkage {
                arguments: value.to_vec(),
                files: known_files.unwrap_or_else(|| files_among(text::words(value))),
            });
        }
        // `limits.libraries`: there is a limit on how deeply `.req` files may lead to further libraries.
        Limit::Libraries.check(nesting.depth + 1)?;
        Limit::Expansion.check(nesting.preceding_bytes)?;
        let own_word = self.archive_or_flag(library)?;
        // `bind.cycle`: set `%{mam_libNAME}` to the library's archive or `-l` flag before reading its
        // `.req` file. If that file leads back to this library, the recursion finds the variable
        // defined and stops.
        let mut linkage = Linkage::of_word(&own_word);
        self.remember(library, &variable, &linkage)?;
        if let Some(words) = self.requirements(library)? {
            linkage = Linkage::default();
            for word in text::words(&words).filter(|word| *word != b"-") {
                let inner = Nesting {
                    depth: nesting.depth + 1,
                    preceding_bytes: nesting.preceding_bytes + linkage.arguments.len(),
                };
                let contribution = match word.strip_prefix(b"-l") {
                    Some(needed) => self.linkage(needed, false, inner)?,
                    None => Linkage::of_word(word),
                };
                linkage.append(contribution)?;
            }
        } else if optional && !self.links_with(&own_word)? {
            // `bind.dontcare`: an optional library that cannot be linked gets an empty value.
            linkage = Linkage::default();
        }
        self.remember(library, &variable, &linkage)?;
        Ok(linkage)
    }

    /// Sets the library's variable `%{mam_libNAME}` to the linker arguments. Also stores which of those
    /// arguments are files, for a later `bind` of the same library.
    fn remember(&mut self, library: &[u8], variable: &[u8], linkage: &Linkage) -> Result<()> {
        self.build.variables.set(variable, &linkage.arguments);
        self.libraries.insert(library.to_vec(), linkage.files.clone());
        self.check_memory(linkage.arguments.len() + memory_of(&linkage.files))
    }

    /// `bind.archive`: returns the path of the library's archive. An archive in the working directory
    /// is preferred to an installed one. If there is no archive, returns the flag `-lNAME`.
    fn archive_or_flag(&mut self, library: &[u8]) -> Result<Vec<u8>> {
        let local = archive_name(library);
        if self.exists_when_made(&local)? {
            return Ok(local);
        }
        let installed = [self.build.variables.required("INSTALLROOT")?, b"/lib/", &local].concat();
        Ok(if self.exists_when_made(&installed)? { installed } else { [b"-l", library].concat() })
    }

    /// `parallel.bind`: waits for any action that makes `archive`, and then tells whether the archive
    /// exists.
    fn exists_when_made(&mut self, archive: &[u8]) -> Result<bool> {
        if let Some(id) = self.rules.find(archive) {
            self.await_rule(id)?;
        }
        Ok(mtime_of(archive).is_some())
    }

    /// `bind.requirements`: returns the list of what the library needs for linking. The list is read
    /// from `NAME.req`, or else from the installed copy of that file.
    fn requirements(&mut self, library: &[u8]) -> Result<Option<Vec<u8>>> {
        let paths = [Some([library, b".req"].concat()), self.installed(b"/lib/lib/", library)];
        let Some(file) = paths.into_iter().flatten().find(|file| text::path(file).is_file()) else {
            return Ok(None);
        };
        let at = &self.source.location;
        self.hooks
            .notify(&self.rules, Event::FileRead { rule: self.block.rule, file: &file, at })?;
        let mut source = Source::open(&file)?;
        let (mut line, mut words) = (Vec::new(), Vec::new());
        while source.read_line(&mut line)? {
            Limit::Expansion.check(words.len()).map_err(|stop| stop.or_at(&source.location))?;
            words.extend(line.iter().chain(b" "));
        }
        Ok(Some(words))
    }

    /// `bind.test-command`: tells whether the compiler can link an empty program with `argument`.
    fn links_with(&mut self, argument: &[u8]) -> Result<bool> {
        let variables = &self.build.variables;
        let compiler = variables.get(b"CC").ok_or_else(|| Cause::UndefinedVariable.about(b"CC"))?;
        let folder = scratch::folder()?;
        // Flags such as `-save-temps` leave files named after the source in the working directory.
        // The source has a unique name, so that those files can be removed safely.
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
        scratch::remove_files_named_after(stem);
        Ok(status? == 0)
    }

    /// `bind.ages`: makes the current rule depend on `file`, one of the files among the library's
    /// linker arguments. The rule is then out of date if the file is newer. The file may be missing.
    fn depend_on_file(&mut self, file: &[u8], attributes: Attributes) -> Result<()> {
        let id = self.rules.find_or_add(file);
        self.await_rule(id)?;
        self.rules[id].add_attributes(Attributes { is_virtual: false, ..attributes });
        self.rules[id].mtime = self.locate(id).max(self.rules[id].mtime);
        self.depend_on(id)
    }

    /// `bind.headers`: makes the current rule depend on the library's installed headers. The first
    /// `bind` of a library includes the file that has the rules for those headers. A later `bind`
    /// only refers to those rules.
    fn depend_on_headers(&mut self, library: &[u8]) -> Result<()> {
        let headers = self.rules.find(&[b"_hdrdeps_lib", library, b"_"].concat());
        if let Some(id) = headers.filter(|&id| self.rules[id].state.is_made()) {
            return self.depend_on(id);
        }
        let Some(file) = self.installed(b"/lib/mam/", library) else {
            return Ok(());
        };
        // `bind.headers-scope`: automatic variables such as `%{^}` start empty while the file is read.
        let fresh = Automatic::for_target(self.rules.name(self.block.rule));
        let own = mem::replace(&mut self.build.variables.automatic, fresh);
        self.include_if_found(&file)?;
        self.build.variables.automatic = own;
        Ok(())
    }

    /// Returns the path of a file below `INSTALLROOT`, or `None` if that variable is not set.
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
