//! The compiler probe. The first `setv CC` line includes a file of facts about the C compiler, called
//! the *results*. If that file is missing or out of date, the script `mamprobe` runs first to write
//! it.

use std::env;
use std::ffi::{OsString, c_char};
use std::os::unix::ffi::OsStringExt;
use std::time::SystemTime;

use bstr::ByteSlice;
use mamake_common::files::programs_in;
use mamake_common::mtime::{is_older, mtime_of};
use mamake_common::text;

use super::hooks::Event;
use super::shell;
use super::state::Interpreter;
use crate::diagnostic::{Cause, Result};

struct Compiler {
    /// The compiler's path, or all of `%{CC}` if that begins with `/`. A hash of this text names the
    /// file that holds the probe results.
    path: Vec<u8>,
    /// The shell code for the argument that tells `mamprobe` which compiler to probe.
    code: Vec<u8>,
}

impl Interpreter<'_, '_> {
    /// `probe.results`: includes the probe results for the compiler in `%{CC}`.
    pub(super) fn probe(&mut self) -> Result<()> {
        let root = self.build.variables.required("INSTALLROOT")?.to_vec();
        let script = self.find_probe_script(&root)?;
        let script_mtime = mtime_of(&script).ok_or_else(|| Cause::NotFound.about(&script))?;
        let compiler = self.find_compiler()?;
        let name = results_name(&compiler.path, self.build.dialect.probe_digits());
        let results = [&root, &b"/lib/probe/C/mam/"[..], &name].concat();
        if is_older(mtime_of(&results), Some(script_mtime)) {
            self.run_probe_script(&script, &results, compiler)?;
        }
        self.include(&results)
    }

    fn find_probe_script(&mut self, install_root: &[u8]) -> Result<Vec<u8>> {
        let installed = [install_root, b"/bin/mamprobe"].concat();
        // `parallel.probe`: an action that is still running may be installing the script.
        if let Some(id) = self.rules.find(&installed) {
            self.await_rule(id)?;
        }
        if !self.build.dialect.probes_through_path() {
            return Ok(installed);
        }
        // `probe.through-path`: the oldest edition looks for `mamprobe` in `PATH` first. An absolute
        // folder in `PATH` is preferred to a relative one, because old trees put `.` first in `PATH`
        // and copy `mamprobe` there just after probing. That copy is newer than the probe results, so
        // using it would make the results look out of date.
        let is_relative = |path: &Vec<u8>| !path.starts_with(b"/");
        Ok(find_programs(b"mamprobe").into_iter().min_by_key(is_relative).unwrap_or(installed))
    }

    /// `probe.compiler`: if `%{CC}` begins with `/`, its whole value is used, including any options.
    /// Otherwise its program is looked up in `PATH`, and only that program's path is used.
    fn find_compiler(&mut self) -> Result<Compiler> {
        let cc = self.build.variables.get(b"CC").unwrap_or_default().to_vec();
        if cc.starts_with(b"/") {
            return Ok(Compiler { path: cc.clone(), code: cc });
        }
        let path = self.program_in(&cc)?.ok_or_else(|| Cause::CompilerNotFound.about(&cc))?;
        Ok(Compiler { code: text::shell_word(&path), path })
    }

    /// `probe.script`: runs `SCRIPT RESULTS COMPILER` in the foreground.
    fn run_probe_script(
        &mut self,
        script: &[u8],
        results: &[u8],
        compiler: Compiler,
    ) -> Result<()> {
        // `parallel.probe`: wait for all running actions before `mamprobe` starts. ksh's Mamfiles
        // install the helpers of `mamprobe` just before `setv CC`, and declare no dependency on them.
        self.await_all()?;
        let words = [text::shell_word(script), text::shell_word(results), compiler.code];
        let mut launch = self.build.launch(&words.join(&b' '))?;
        // `probe.partial`: the results are removed if the script fails or is interrupted.
        launch.target = Some(text::path(results).to_owned());
        self.hooks.probe_due(&self.source.location, &mut launch);
        let since = SystemTime::now();
        // `probe.failure`: a failed probe is an error.
        if self.build.jobs.run(launch)? != 0 {
            return Err(Cause::ProbeFailed.about(results).into());
        }
        self.hooks.notify(&self.rules, Event::ProbeSucceeded { at: &self.source.location, since })
    }

    /// Returns the path of the program that the shell code `command` would run.
    fn program_in(&mut self, command: &[u8]) -> Result<Option<Vec<u8>>> {
        let listing = self.build.jobs.output_of(shell::list_words(command))?.unwrap_or_default();
        let is_assignment = |word: &[u8]| {
            let (name, rest) =
                text::split_at_first(word, |byte| !byte.is_ascii_alphanumeric() && byte != b'_');
            !name.is_empty() && rest.starts_with(b"=")
        };
        let name = listing.split_str("\0").find(|word| !is_assignment(word));
        let path = name.and_then(|name| find_programs(name).into_iter().next());
        Ok(path.filter(|path| path.starts_with(b"/") || self.build.dialect.probes_through_path()))
    }
}

/// Returns the path of each program called `name` in the folders of `PATH`. A name that contains a
/// `/` is taken as a path, and is not looked up in `PATH`.
fn find_programs(name: &[u8]) -> Vec<Vec<u8>> {
    let search_path =
        if name.contains(&b'/') { Some(OsString::new()) } else { env::var_os("PATH") };
    let programs = search_path.into_iter().flat_map(|folders| programs_in(&folders, name));
    programs.map(|path| path.into_os_string().into_vec()).collect()
}

/// `probe.name`: the file name of the results is a hash of the compiler's path, in base 16 with the
/// lowest digit first. The original `mamake` uses the same name, so both programs can share a build
/// folder.
fn results_name(compiler: &[u8], digits: &[u8; 16]) -> Vec<u8> {
    let mut hash: u32 = 0;
    for &byte in compiler {
        // The byte is sign-extended if C's `char` is signed on this machine, and not otherwise.
        let byte = byte as c_char as u32;
        hash = hash.wrapping_mul(0x63c6_3cd9).wrapping_add(byte).wrapping_add(0x9c39_c33d);
    }
    let mut name: Vec<u8> = Vec::new();
    loop {
        name.push(digits[hash as usize % 16]);
        hash /= 16;
        if hash == 0 {
            return name;
        }
    }
}
