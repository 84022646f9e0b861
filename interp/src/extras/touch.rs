//! `--touch`: makes a stale target fresh without its action.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use bstr::ByteSlice;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};

use crate::language::rules::Rule;
use crate::system::files::set_age;
use crate::text;

/// Returns the line that reports it, or nothing if the rule needs no file.
pub fn freshen(name: &[u8], rule: &Rule, code: &[u8]) -> io::Result<Vec<u8>> {
    let target = text::path(name);
    let is_missing = !target.exists();
    if rule.attributes.is_virtual || rule.attributes.dontcare && is_missing {
        return Ok(Vec::new());
    }
    if is_missing {
        // Half a copy would look fresh.
        create(target, rule, code).inspect_err(|_| drop(fs::remove_file(target)))?;
    }
    // The rule's age is that of its newest prerequisite, which may lie in the future.
    let now = SystemTime::now();
    let age = rule.age.map_or(now, |age| age.max(now));
    match set_age(target, age, AtFlags::empty()) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && age == now => {
            set_to_present(target)?
        }
        outcome => outcome?,
    }
    Ok([b"touch ", &text::shell_word(name)[..], b"\n"].concat())
}

fn create(target: &Path, rule: &Rule, code: &[u8]) -> io::Result<()> {
    target.parent().map_or(Ok(()), fs::create_dir_all)?;
    match rule.found_elsewhere.as_deref().map(text::path) {
        // An empty file would hide the one that has served so far.
        Some(found) if found.is_file() => fs::copy(found, target).map(drop),
        Some(found) if found.is_dir() => fs::create_dir(target),
        _ if makes_folder(code, target) => fs::create_dir(target),
        _ => File::create(target).map(drop),
    }
}

/// Whether `code` seems to make `target` a folder. A file in its place would stop later builds.
fn makes_folder(code: &[u8], target: &Path) -> bool {
    let target = Path::new(".").join(target);
    code.split(|byte| b"\n;&|()<>".contains(byte)).any(|command| {
        let words = text::words(command).map(|word| word.trim_with(|c| c == '"' || c == '\''));
        let words: Vec<&Path> = words.map(text::path).collect();
        let has = |name: &str| words.iter().any(|word| word.ends_with(name));
        (has("mkdir") || has("install") && has("-d"))
            && words.iter().any(|word| Path::new(".").join(word).starts_with(&target))
    })
}

/// Only its owner may choose a file's time, but whoever may write it can ask for the present.
fn set_to_present(path: &Path) -> io::Result<()> {
    // The file system's clock lags behind ours, which may have dated a prerequisite.
    thread::sleep(Duration::from_millis(20));
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let times = Timestamps { last_access: now, last_modification: now };
    Ok(utimensat(CWD, path, &times, AtFlags::empty())?)
}
