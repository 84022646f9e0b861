//! Writes progress and other messages to standard error.

use std::io::Write;
use std::sync::Mutex;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Shows a progress bar on a terminal. Elsewhere it prints a line for every tenth of the work.
pub struct Progress(Option<Mutex<ProgressBar>>);

impl Progress {
    pub fn new(length: usize, task: &str, is_quiet: bool) -> Progress {
        if is_quiet {
            return Progress(None);
        }
        let style = ProgressStyle::with_template("{prefix} [{bar:30}] {pos}/{len} {elapsed}")
            .unwrap_or_else(|_| ProgressStyle::default_bar())
            .progress_chars("=> ");
        let bar = ProgressBar::new(length as u64).with_finish(ProgressFinish::AndClear);
        Progress(Some(Mutex::new(bar.with_style(style).with_prefix(task.to_owned()))))
    }

    pub fn advance(&self) {
        let Some(Ok(bar)) = self.0.as_ref().map(Mutex::lock) else { return };
        bar.inc(1);
        let done = bar.position();
        let all = bar.length().unwrap_or(1).max(1);
        if bar.is_hidden() && done * 10 / all > (done - 1) * 10 / all {
            say(&format!("{} {done}/{all}", bar.prefix()));
        }
    }
}

/// Prints a line to standard error, with control characters escaped.
pub fn say(line: &str) {
    let _ = writeln!(std::io::stderr(), "{}", crate::support::text::inert(line));
}

pub fn warn(warning: &str) {
    say(&format!("mamtest: warning: {warning}"));
}
