//! The option `--touch`, which makes a target up to date without running its action.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{io, thread};

use bstr::ByteSlice;
use mamake_common::mtime::{NewMtime, Symlinks, set_mtime};
use mamake_common::text;

use crate::language::rules::Rule;

/// Touches the target of `rule`, and creates it if it is missing. Returns the line to print, which
/// is empty if the rule needs no file.
pub fn touch_target(name: &[u8], rule: &Rule, code: &[u8]) -> io::Result<Vec<u8>> {
    let target = text::path(name);
    let is_missing = !target.exists();
    if rule.attributes.is_virtual || rule.attributes.dontcare && is_missing {
        return Ok(Vec::new());
    }
    if is_missing && let Err(error) = create(target, rule, code) {
        // A partial copy would look up to date to the next run.
        let _ = fs::remove_file(target);
        return Err(error);
    }
    // The target must not be older than its newest prerequisite, whose mtime may be in the future.
    let now = SystemTime::now();
    let mtime = rule.mtime.map_or(now, |mtime| mtime.max(now));
    match set_mtime(target, NewMtime::At(mtime), Symlinks::Follow) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && mtime == now => {
            touch_file_of_other_user(target)?
        }
        outcome => outcome?,
    }
    Ok([b"touch ", &text::shell_word(name)[..], b"\n"].concat())
}

fn create(target: &Path, rule: &Rule, code: &[u8]) -> io::Result<()> {
    target.parent().map_or(Ok(()), fs::create_dir_all)?;
    match rule.found_elsewhere.as_deref().map(text::path) {
        // The viewpath has found the file elsewhere. An empty file here would hide it, so copy it.
        Some(found) if found.is_file() => fs::copy(found, target).map(drop),
        Some(found) if found.is_dir() => fs::create_dir(target),
        _ if makes_folder(code, target) => fs::create_dir(target),
        _ => File::create(target).map(drop),
    }
}

/// Whether the action `code` appears to create `target` as a folder. If we created a file in its
/// place, later builds would fail.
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

/// Only the owner of a file may choose its mtime, but anyone who may write it can set the current time.
fn touch_file_of_other_user(path: &Path) -> io::Result<()> {
    // A prerequisite may just have been given the time of `SystemTime::now`. The file system's clock
    // can lag behind that time, so wait for it to catch up.
    thread::sleep(Duration::from_millis(20));
    set_mtime(path, NewMtime::Now, Symlinks::Follow)
}
