//! Changes three environment variables before the tests start, to make the tests faster.

#[path = "memory_folder.rs"]
mod memory_folder;

use std::ffi::OsString;
use std::num::NonZero;
use std::path::Path;
use std::{env, thread};

pub const THREADS_VARIABLE: &str = "RUST_TEST_THREADS";
const LIBRARY_PATH_VARIABLE: &str = "LD_LIBRARY_PATH";

#[allow(
    unsafe_code,
    reason = "only a variable that is set before `main` changes libtest's default"
)]
mod before_main {
    use std::env;

    // SAFETY: no other thread exists before `main`, so nothing else can be reading the environment.
    #[ctor::ctor(unsafe)]
    fn change_variables() {
        if let Some(count) = super::default_thread_count() {
            unsafe { env::set_var(super::THREADS_VARIABLE, count.to_string()) };
        }
        if let Some(folder) = super::memory_folder::for_temporary_files() {
            unsafe { env::set_var("TMPDIR", folder) };
        }
        match super::own_library_path() {
            Some(folders) => unsafe { env::set_var(super::LIBRARY_PATH_VARIABLE, folders) },
            None => unsafe { env::remove_var(super::LIBRARY_PATH_VARIABLE) },
        }
    }
}

/// Returns three threads for each core, or `None` if the user has set `RUST_TEST_THREADS`. One thread for
/// each core is too few, because most tests spend much of their time waiting for child processes.
fn default_thread_count() -> Option<usize> {
    if env::var_os(THREADS_VARIABLE).is_some() {
        return None;
    }
    Some(3 * thread::available_parallelism().map_or(1, NonZero::get))
}

/// Returns `LD_LIBRARY_PATH` without the folders that Cargo and rustup have added to it, or `None` if
/// no other folder is left. Our programs need no library from those folders. The dynamic loader would
/// search them in vain at the start of every shell and tool that a test runs.
fn own_library_path() -> Option<OsString> {
    let target_folder = Path::new(env!("CARGO_TARGET_TMPDIR")).parent()?;
    let is_added = |folder: &Path| {
        let is_in_toolchain =
            folder.iter().any(|name| name == "rustlib") || folder.join("rustlib").is_dir();
        folder.starts_with(target_folder) || is_in_toolchain
    };
    let all = env::var_os(LIBRARY_PATH_VARIABLE)?;
    let own = env::join_paths(env::split_paths(&all).filter(|folder| !is_added(folder))).ok()?;
    if own.is_empty() { None } else { Some(own) }
}
