//! The first `setv CC` includes what `mamprobe` has found out about that compiler.

use std::env;
use std::ffi::c_char;
use std::os::unix::ffi::OsStringExt;
use std::time::SystemTime;

use rustix::fs::{Access, access};

use super::Interpreter;
use crate::diagnostic::{Cause, Result};
use crate::text;
use crate::viewpath::age_of;

impl Interpreter<'_, '_> {
    pub(super) fn probe(&mut self) -> Result<()> {
        let root = self.build.variables.required("INSTALLROOT")?.to_vec();
        let mamprobe = [&root, &b"/bin/mamprobe"[..]].concat();
        if let Some(id) = self.rules.find(&mamprobe) {
            self.await_rule(id)?;
        }
        let mamprobe_age = age_of(&mamprobe).ok_or_else(|| Cause::NotFound.about(&mamprobe))?;

        let cc = self.build.variables.get(b"CC").unwrap_or_default();
        // An absolute `CC` is shell code, and may carry options.
        let (compiler, compiler_code) = if cc.starts_with(b"/") {
            (cc.to_vec(), cc.to_vec())
        } else {
            let path = find_program(text::split_word(cc).0)
                .ok_or_else(|| Cause::CompilerNotFound.about(cc))?;
            (path.clone(), text::shell_word(&path))
        };
        let results = [&root, &b"/lib/probe/C/mam/"[..], &results_name(&compiler)].concat();

        if age_of(&results) < Some(mamprobe_age) {
            // ksh installs the script's helpers just before, and declares no dependency on them.
            self.await_all()?;
            let words = [text::shell_word(&mamprobe), text::shell_word(&results), compiler_code];
            let mut launch = self.build.launch(&words.join(&b' '))?;
            launch.product = Some(text::path(&results).to_owned());
            let since = SystemTime::now();
            if self.build.jobs.run(launch)? != 0 {
                return Err(Cause::ProbeFailed.about(&results).into());
            }
            if let Some(trace) = &mut self.build.trace {
                trace.wait(b"the compiler probe", &self.source.location, since)?;
            }
        }
        self.include(&results)
    }
}

/// The absolute path under which `PATH` finds a program.
fn find_program(name: &[u8]) -> Option<Vec<u8>> {
    if name.contains(&b'/') {
        return None;
    }
    env::split_paths(&env::var_os("PATH")?)
        .map(|folder| folder.join(text::path(name)))
        .find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok())
        .filter(|path| path.is_absolute())
        .map(|path| path.into_os_string().into_vec())
}

/// The name that the original gives the results, so that the two can share a build folder:
/// a hash of the compiler's path in hexadecimal, with the lowest digit first.
fn results_name(compiler: &[u8]) -> Vec<u8> {
    let hash = compiler.iter().fold(0, |hash: u32, &byte| {
        // Widened as this machine's C compiler widens a `char`.
        let byte = byte as c_char as u32;
        hash.wrapping_mul(0x63c6_3cd9).wrapping_add(byte).wrapping_add(0x9c39_c33d)
    });
    format!("{hash:X}").bytes().rev().collect()
}
