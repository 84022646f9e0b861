//! Progress on standard error: a bar on a terminal, and nothing elsewhere.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub fn bar(length: usize, task: &str) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] {pos}/{len} {elapsed} {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ");
    ProgressBar::new(length as u64)
        .with_style(style)
        .with_prefix(task.to_owned())
        .with_finish(ProgressFinish::AndClear)
}

/// A line for the person who waits, on a terminal or in a log.
pub fn say(line: &str) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "{}", crate::text::inert(line));
}
