//! The first `setv CC` includes what `mamprobe` has found out about that compiler: `probe.results`,
//! `probe.script`, `probe.compiler`, `probe.through-path`, `probe.name`, `probe.name-letters`,
//! `probe.failure`, `probe.partial` and `parallel.probe`.

use std::ffi::{OsString, c_char};
use std::os::unix::ffi::OsStringExt;
use std::time::SystemTime;
use std::{env, iter};

use bstr::ByteSlice;

use super::shell;
use super::state::Interpreter;
use crate::diagnostic::{Cause, Result};
use crate::system::files::{age_of, is_older, programs_in};
use crate::text;

impl Interpreter<'_, '_> {
    pub(super) fn probe(&mut self) -> Result<()> {
        let dialect = self.build.dialect;
        let root = self.build.variables.required("INSTALLROOT")?.to_vec();
        let installed = [&root, &b"/bin/mamprobe"[..]].concat();
        if let Some(id) = self.rules.find(&installed) {
            self.await_rule(id)?;
        }
        // Old trees have `.` first in `PATH`, and make a new copy there just after they have probed.
        let is_relative = |path: &Vec<u8>| !path.starts_with(b"/");
        let in_path = find_programs(b"mamprobe").min_by_key(is_relative);
        let mamprobe = in_path.filter(|_| dialect.probes_through_path()).unwrap_or(installed);
        let mamprobe_age = age_of(&mamprobe).ok_or_else(|| Cause::NotFound.about(&mamprobe))?;

        let cc = self.build.variables.get(b"CC").unwrap_or_default().to_vec();
        // An absolute `CC` keeps its options.
        let (compiler, compiler_code) = if cc.starts_with(b"/") {
            (cc.clone(), cc)
        } else {
            let path = self.program_in(&cc)?.ok_or_else(|| Cause::CompilerNotFound.about(&cc))?;
            (path.clone(), text::shell_word(&path))
        };
        let name = results_name(&compiler, dialect.probe_digits());
        let results = [&root, &b"/lib/probe/C/mam/"[..], &name].concat();

        if is_older(age_of(&results), Some(mamprobe_age)) {
            // ksh installs the script's helpers just before, and declares no dependency on them.
            self.await_all()?;
            let words = [text::shell_word(&mamprobe), text::shell_word(&results), compiler_code];
            let mut launch = self.build.launch(&words.join(&b' '))?;
            launch.product = Some(text::path(&results).to_owned());
            self.hooks.probe_due(&self.source.location, &mut launch);
            let since = SystemTime::now();
            if self.build.jobs.run(launch)? != 0 {
                return Err(Cause::ProbeFailed.about(&results).into());
            }
            self.hooks.probe_succeeded(&self.source.location, since)?;
        }
        self.include(&results)
    }

    /// The path of the program that the shell code `command` would run.
    fn program_in(&mut self, command: &[u8]) -> Result<Option<Vec<u8>>> {
        let listing = self.build.jobs.output_of(shell::list_words(command))?.unwrap_or_default();
        let is_assignment = |word: &[u8]| {
            let (name, rest) =
                text::split_at_first(word, |byte| !byte.is_ascii_alphanumeric() && byte != b'_');
            !name.is_empty() && rest.starts_with(b"=")
        };
        let name = listing.split_str("\0").find(|word| !is_assignment(word));
        let path = name.and_then(|name| find_programs(name).next());
        Ok(path.filter(|path| path.starts_with(b"/") || self.build.dialect.probes_through_path()))
    }
}

/// Looks in `PATH`, unless `name` has a `/`.
fn find_programs(name: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let search_path =
        if name.contains(&b'/') { Some(OsString::new()) } else { env::var_os("PATH") };
    let programs = search_path.into_iter().flat_map(|folders| programs_in(&folders, name));
    programs.map(|path| path.into_os_string().into_vec())
}

/// The name that the original gives the results, so that the two can share a build folder:
/// a hash of the compiler's path in base 16, with the lowest digit first.
fn results_name(compiler: &[u8], digits: &[u8; 16]) -> Vec<u8> {
    let hash = compiler.iter().fold(0, |hash: u32, &byte| {
        // Widened as this machine's C compiler widens a `char`.
        let byte = byte as c_char as u32;
        hash.wrapping_mul(0x63c6_3cd9).wrapping_add(byte).wrapping_add(0x9c39_c33d)
    });
    let rests = iter::successors(Some(hash), |rest| Some(rest / 16).filter(|&rest| rest > 0));
    rests.map(|rest| digits[rest as usize % 16]).collect()
}
