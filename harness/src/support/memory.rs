//! Tells a run that is about to take the machine's memory.
//!
//! It goes by the memory in use. A limit on address space would keep a sanitized program, or a
//! runtime such as Go's, from starting at all.

use std::collections::HashMap;
use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use bstr::ByteSlice;
use rustix::process::{Pid, getpid};

use super::suspension;

/// The specification allows 2 GiB of data.
const MOST_BYTES: u64 = (2 << 30) + (256 << 20);

/// For all runs together.
static SHARE_OF_MACHINE: LazyLock<u64> = LazyLock::new(|| {
    let number = |text: &str| text.split_whitespace().find_map(|word| word.parse::<u64>().ok());
    let read = |file: &str| number(&fs::read_to_string(file).ok()?);
    let limits =
        [read("/proc/meminfo").map(|total| total << 10), read("/sys/fs/cgroup/memory.max")];
    limits.into_iter().flatten().min().map_or(u64::MAX, |bytes| bytes / 4 * 3)
});

struct Usage {
    parent: i32,
    group: i32,
    bytes: u64,
}

/// Whether `group` uses too much, or is the largest of our runs while together they do.
pub fn is_excessive(group: Pid) -> bool {
    let all = all_processes();
    let children = all.iter().filter(|process| process.parent == getpid().as_raw_pid());
    let mut runs: HashMap<i32, u64> = children.map(|child| (child.group, 0)).collect();
    for process in &all {
        runs.entry(process.group).and_modify(|bytes| *bytes += process.bytes);
    }
    let own = runs.get(&group.as_raw_pid()).copied().unwrap_or_default();
    let is_largest = runs.values().all(|&bytes| bytes <= own);
    own > MOST_BYTES || is_largest && runs.values().sum::<u64>() > *SHARE_OF_MACHINE
}

pub fn is_measurable() -> bool {
    all_processes().iter().any(|process| process.bytes > 0)
}

fn all_processes() -> Vec<Usage> {
    if cfg!(target_os = "linux") { read_proc() } else { ask_ps() }
}

fn read_proc() -> Vec<Usage> {
    let page_bytes = rustix::param::page_size() as u64;
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let described = entries.filter_map(|entry| {
        entry.file_name().to_str()?.parse::<u32>().ok()?;
        let status = fs::read(entry.path().join("stat")).ok()?;
        let fields: Vec<&str> =
            status.rsplit_once_str(")")?.1.to_str().ok()?.split_whitespace().collect();
        parse_usage([fields.get(1)?, fields.get(2)?, fields.get(21)?], page_bytes)
    });
    described.collect()
}

fn ask_ps() -> Vec<Usage> {
    let mut ps = Command::new("ps");
    ps.args(["-A", "-o", "ppid=", "-o", "pgid=", "-o", "rss="]);
    let listing = suspension::prepare(&mut ps).output().map(|ps| ps.stdout).unwrap_or_default();
    let parse = |line: &str| {
        parse_usage(line.split_whitespace().collect::<Vec<&str>>().try_into().ok()?, 1024)
    };
    listing.to_str_lossy().lines().filter_map(parse).collect()
}

fn parse_usage([parent, group, size]: [&str; 3], unit: u64) -> Option<Usage> {
    Some(Usage {
        parent: parent.parse().ok()?,
        group: group.parse().ok()?,
        bytes: size.parse::<u64>().ok()? * unit,
    })
}
