//! Saves an output file atomically. All three programs save their output files through this module.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use crate::files::same_file;
use crate::text;

const TEMPORARY_PREFIX: &str = ".mam-new-";
/// How much of an existing file is read to tell its kind.
const HEAD_LENGTH: u64 = 4096;
const MAX_LINKS: usize = 40;

/// A kind of output file. `save` replaces an existing file only if it is empty or of the same kind,
/// so that a mistyped path does not destroy an unrelated file.
#[derive(Clone, Copy)]
pub struct FileKind {
    /// The name of the kind in messages, such as "a diff" in "fix.diff is not a diff".
    pub name: &'static str,
    /// Whether a file that begins with these bytes is of this kind.
    pub matches: fn(&[u8]) -> bool,
}

impl FileKind {
    /// Lets `save` replace any existing file. Use it when a mistyped path is no risk: the program has
    /// chosen the name itself, or has just parsed the existing file.
    pub const ANY: FileKind = FileKind { name: "a file", matches: |_| true };
}

/// Whether `name` is the name of a temporary file, which `save` leaves behind if it is killed.
pub fn is_temporary(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes())
}

/// Fails if `save` would refuse `file`. Call this before a long task that will save its result in
/// `file`.
pub fn check(file: &Path, kind: FileKind) -> io::Result<()> {
    if regular_file_at(file)?.is_none() {
        return Ok(());
    }
    let mut head: Vec<u8> = Vec::new();
    match File::open(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        opened => opened?.take(HEAD_LENGTH).read_to_end(&mut head)?,
    };
    let head = head.strip_prefix(text::BYTE_ORDER_MARK).unwrap_or(&head).trim_ascii_start();
    if head.is_empty() || (kind.matches)(head) {
        return Ok(());
    }
    Err(io::Error::other(format!("{} is not {}: remove it first", file.display(), kind.name)))
}

/// Writes either all of `content` or nothing. A symbolic link is followed and not replaced, and an
/// existing file keeps its mode and its owner. A device or a pipe is written directly.
pub fn save(file: &Path, content: &[u8], kind: FileKind) -> io::Result<()> {
    check(file, kind)?;
    let Some(file) = regular_file_at(file)? else {
        // Write to `/dev/stdout` through our existing descriptor. If it is redirected to a file,
        // opening it again would give a second file offset, and the two descriptors would overwrite
        // each other's output.
        if same_file(file, Path::new("/dev/stdout")) {
            return io::stdout().write_all(content).and_then(|()| io::stdout().flush());
        }
        return File::options().append(true).open(file)?.write_all(content);
    };
    match replace(&file, content) {
        // We cannot replace the file if its folder is read-only, or if the file belongs to another
        // user. We may still be able to write to the file.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied && file.exists() => {
            overwrite(&file, content)
        }
        replaced => replaced,
    }
}

/// Follows the links from `file` to the name of a regular file, which need not exist yet.
/// Returns `None` for a device, a pipe or one of our open descriptors.
fn regular_file_at(file: &Path) -> io::Result<Option<PathBuf>> {
    let mut path = std::path::absolute(file)?;
    for _ in 0..MAX_LINKS {
        if path.starts_with("/dev/fd") || path.starts_with("/proc") {
            return Ok(None);
        }
        let folder = path.parent().filter(|folder| folder.is_dir() && !path.is_dir());
        let folder = folder.ok_or(io::Error::other("name a file in a folder that exists"))?;
        match fs::read_link(&path) {
            Ok(target) => path = folder.join(target),
            Err(_) if path.is_file() || !path.exists() => return Ok(Some(path)),
            Err(_) => return Ok(None),
        }
    }
    Err(rustix::io::Errno::LOOP.into())
}

fn replace(file: &Path, content: &[u8]) -> io::Result<()> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(TEMPORARY_PREFIX).permissions(Permissions::from_mode(0o666));
    let new = builder.tempfile_in(file.parent().unwrap_or(file))?;
    let mut open = new.as_file();
    if let Ok(old) = fs::metadata(file) {
        let created = open.metadata()?;
        if (created.uid(), created.gid()) != (old.uid(), old.gid()) {
            fchown(open, Some(old.uid()), Some(old.gid()))?;
        }
        open.set_permissions(old.permissions())?;
    }
    open.write_all(content)?;
    open.sync_all()?;
    Ok(new.persist(file).map(drop)?)
}

/// Overwrites `file` in place. The part that makes the file longer is written first, so that the old
/// content is still intact if the disk turns out to be full.
fn overwrite(file: &Path, content: &[u8]) -> io::Result<()> {
    let open = File::options().write(true).open(file)?;
    let old_length = open.metadata()?.len();
    let (start, rest) = content.split_at_checked(old_length as usize).unwrap_or((content, &[]));
    if let Err(error) = open.write_all_at(rest, old_length) {
        open.set_len(old_length)?;
        return Err(error);
    }
    open.write_all_at(start, 0)?;
    open.set_len(content.len() as u64)?;
    open.sync_all()
}
