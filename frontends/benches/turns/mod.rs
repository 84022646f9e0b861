//! Times two commands alternately, each in its own folder.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

const ROUNDS: usize = 7;

fn seconds((words, folder): (&[&str], &Path)) -> io::Result<f64> {
    let start = Instant::now();
    let mut command = Command::new(words[0]);
    let status = command.args(&words[1..]).current_dir(folder).stdout(Stdio::null()).status()?;
    assert!(status.success(), "{words:?} has failed");
    Ok(start.elapsed().as_secs_f64())
}

/// Times both commands over several rounds. Each round gives a ratio: the elapsed time of `first`
/// divided by that of `second`. Prints the median of those ratios, and then their range.
pub fn report(work: &str, first: (&[&str], &Path), second: (&[&str], &Path)) -> io::Result<()> {
    let ratios = (0..ROUNDS).map(|_| Ok(seconds(first)? / seconds(second)?));
    let mut ratios: Vec<f64> = ratios.collect::<io::Result<_>>()?;
    ratios.sort_by(f64::total_cmp);
    println!("{work}: {:.2} ({:.2}-{:.2})", ratios[ROUNDS / 2], ratios[0], ratios[ROUNDS - 1]);
    Ok(())
}
