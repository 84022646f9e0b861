//! Describes the machine and the date. They are stored with a measurement, so that it can be
//! interpreted later.

use std::num::NonZero;
use std::time::SystemTime;
use std::{fs, thread};

use chrono::{DateTime, SecondsFormat, Utc};
use serde::Serialize;

#[derive(Serialize)]
pub struct Machine {
    pub system: String,
    pub release: String,
    pub architecture: String,
    pub cores: usize,
    /// The processor's model and the size of the memory are known only on Linux.
    pub processor: Option<String>,
    pub memory_bytes: Option<u64>,
}

impl Machine {
    pub fn describe() -> Machine {
        let names = rustix::system::uname();
        let memory = linux_fact("/proc/meminfo", "MemTotal");
        let kibibytes = memory.and_then(|size| size.strip_suffix(" kB")?.parse::<u64>().ok());
        Machine {
            system: names.sysname().to_string_lossy().into_owned(),
            release: names.release().to_string_lossy().into_owned(),
            architecture: names.machine().to_string_lossy().into_owned(),
            cores: thread::available_parallelism().map_or(1, NonZero::get),
            processor: linux_fact("/proc/cpuinfo", "model name"),
            memory_bytes: kibibytes.map(|size| size * 1024),
        }
    }
}

fn linux_fact(file: &str, name: &str) -> Option<String> {
    proc_field(&fs::read_to_string(file).ok()?, name).map(str::to_owned)
}

/// Returns the value in the first line `NAME: VALUE` of a file from `/proc`.
pub fn proc_field<'a>(content: &'a str, name: &str) -> Option<&'a str> {
    let value = |line: &'a str| line.strip_prefix(name)?.trim_start().strip_prefix(':');
    content.lines().find_map(value).map(str::trim)
}

/// Returns the current time in UTC, in the format of RFC 3339.
pub fn date() -> String {
    DateTime::<Utc>::from(SystemTime::now()).to_rfc3339_opts(SecondsFormat::Secs, true)
}
