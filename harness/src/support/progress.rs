//! Progress, on standard error. A bar shows only on a terminal.

use std::io::Write;
use std::sync::Mutex;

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

/// For long work: where there is no bar, a log gets a line for every tenth of it.
pub fn advance(bar: &ProgressBar) {
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    bar.inc(1);
    let (done, all) = (bar.position(), bar.length().unwrap_or(1).max(1));
    if bar.is_hidden() && done * 10 / all > (done - 1) * 10 / all {
        say(&format!("{} {done}/{all}", bar.prefix()));
    }
}

/// A line for the person who waits, on a terminal or in a log.
pub fn say(line: &str) {
    let _ = writeln!(std::io::stderr(), "{}", crate::support::text::inert(line));
}

pub fn warn(warning: &str) {
    say(&format!("mamtest: warning: {warning}"));
}
