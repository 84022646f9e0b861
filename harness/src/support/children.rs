//! Finds the children of this process in the process table.

use mamake_common::process_table::{Process, living_processes};
use rustix::process::getpid;

pub fn living_children() -> impl Iterator<Item = Process> {
    living_processes().into_iter().filter(|other| other.parent == Some(getpid()))
}
