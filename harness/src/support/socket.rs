//! The Unix socket by which the helpers within a build reach the main process.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

pub fn socket_in(folder: &Path) -> PathBuf {
    folder.join("socket")
}

/// Calls `open` with a path to the socket in `folder` that fits in a socket's address.
pub fn with_address<T>(folder: &Path, open: impl Fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
    const MAX_ADDRESS_BYTES: usize = 100;
    let socket = socket_in(folder);
    if socket.as_os_str().len() <= MAX_ADDRESS_BYTES {
        return open(socket);
    }
    let folder = File::open(folder)?;
    open(socket_in(Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd()))))
}
