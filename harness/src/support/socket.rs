//! The Unix socket through which the helper processes inside a build talk to the main `mamtest` process.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

pub fn socket_in(folder: &Path) -> PathBuf {
    folder.join("socket")
}

/// Calls `open` with a path to the socket in `folder`. If the real path is too long for a socket
/// address, it passes a short path through `/proc/self/fd` instead.
pub fn with_address<T>(folder: &Path, open: impl Fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
    const MAX_ADDRESS_BYTES: usize = 100;
    let socket = socket_in(folder);
    if socket.as_os_str().len() <= MAX_ADDRESS_BYTES {
        return open(socket);
    }
    let folder = File::open(folder)?;
    open(socket_in(Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd()))))
}
