//! Finds the report of a sanitizer or of valgrind after a run. The exit status is not enough to detect
//! one, because it may look like an ordinary error, or even be 0.

use std::ffi::OsString;
use std::path::Path;
use std::{env, fs};

use bstr::ByteSlice;
use serde::Serialize;

use crate::support::process::Finished;
use crate::support::text;

/// The environment variable of each sanitizer, with our default options. When gcc links both ASan and
/// UBSan, UBSan ignores `log_path`. So UBSan is told to abort. The abort reveals the bug even if a
/// case hides standard error.
const OPTIONS: [(&str, &str); 5] = [
    ("ASAN_OPTIONS", ""),
    ("LSAN_OPTIONS", ""),
    ("MSAN_OPTIONS", ""),
    ("TSAN_OPTIONS", ""),
    ("UBSAN_OPTIONS", "halt_on_error=1:abort_on_error=1:print_stacktrace=1"),
];

#[derive(Clone, Debug, Serialize)]
pub struct SanitizerReport {
    /// The kind of bug, such as `AddressSanitizer: heap-buffer-overflow`. It is the same in every run.
    pub kind: String,
    pub text: String,
}

/// Returns the environment variables for the sanitizers. They keep the user's own options, and send
/// the reports to files whose paths begin with `log`.
pub fn variables(log: &Path) -> impl Iterator<Item = (&'static str, OsString)> {
    OPTIONS.into_iter().map(move |(name, defaults)| {
        let mut options = OsString::from(format!("{defaults}:"));
        options.push(env::var_os(name).unwrap_or_default());
        // Quote the path, because a sanitizer treats an unquoted comma as the end of an option.
        options.push(":log_path='");
        options.push(log);
        options.push("'");
        (name, options)
    })
}

/// Returns the first report in the log files whose paths begin with `log`, or else in the run's standard
/// error or standard output. Removes the log files.
pub fn take_report(log: &Path, finished: &Finished) -> Option<SanitizerReport> {
    let start = [log.as_os_str().as_encoded_bytes(), b"."].concat();
    let mut logged = Vec::new();
    for entry in fs::read_dir(log.parent()?).into_iter().flatten().flatten() {
        if entry.path().as_os_str().as_encoded_bytes().starts_with(&start) {
            logged.extend(fs::read(entry.path()).unwrap_or_default());
            let _ = fs::remove_file(entry.path());
        }
    }
    [&logged, &finished.stderr, &finished.stdout].into_iter().find_map(|text| find_in(text))
}

fn find_in(text: &[u8]) -> Option<SanitizerReport> {
    if !["Sanitizer", ": runtime error: ", " at 0x"].iter().any(|sign| text.contains_str(sign)) {
        return None;
    }
    let mut rest = text;
    while !rest.is_empty() {
        let (line, after) = rest.split_once_str("\n").unwrap_or((rest, b""));
        if let Some(kind) = kind_of(&line.to_str_lossy(), after) {
            return Some(SanitizerReport {
                kind: text::one_line(kind.as_bytes()),
                text: text::excerpt(rest),
            });
        }
        rest = after;
    }
    None
}

/// Returns the kind of bug, if `line` is the first line of a report. `after` is the text that
/// follows it.
fn kind_of(line: &str, after: &[u8]) -> Option<String> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    let without_details = |text: &str| {
        let is_plain = |word: &&str| {
            !["on", "of"].contains(word) && !word.contains(|c: char| c.is_ascii_digit() || c == '(')
        };
        text.split(' ')
            .take_while(is_plain)
            .collect::<Vec<&str>>()
            .join(" ")
            .trim_end_matches(':')
            .to_owned()
    };
    if let Some((location, bug)) = line.split_once(": runtime error: ") {
        let has_location =
            location.rsplit(':').next().is_some_and(is_number) || location.ends_with("<unknown>");
        if !has_location {
            return None;
        }
        return Some(format!("UndefinedBehaviorSanitizer: {}", without_details(bug)));
    }
    let message = match after_process_id(line) {
        Some(message) => message,
        None if line.starts_with("WARNING: ThreadSanitizer: ") => line,
        None => return None,
    };
    if let Some(bug) = ["ERROR: ", "WARNING: "].iter().find_map(|level| message.strip_prefix(level))
        && bug.split([':', ' ']).next().is_some_and(|tool| tool.ends_with("Sanitizer"))
    {
        return Some(without_details(bug));
    }
    // A message from valgrind counts as a bug only if a stack trace follows it.
    if !after.lines().next()?.contains_str("==    at 0x") {
        return None;
    }
    let bug = message.trim_start_matches(|c: char| c == ' ' || c == ',' || c.is_ascii_digit());
    Some(format!("valgrind: {}", without_details(bug)))
}

/// Returns the text after the `==PID==` prefix of a report line. Some options change the prefix, to
/// `==NAME==PID==` for a sanitizer and to `==TIME PID==` for valgrind.
fn after_process_id(line: &str) -> Option<&str> {
    line.match_indices("==").find_map(|(at, _)| {
        let before = line[..at].trim_end_matches(|c: char| c.is_ascii_digit());
        let is_after_prefix =
            before.ends_with("==") || before.ends_with(' ') && before.contains("==");
        let has_digits = before.len() < at;
        if has_digits && is_after_prefix { Some(&line[at + 2..]) } else { None }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_recognized_by_its_first_line_and_named_without_what_varies() {
        for (text, kind) in [
            (
                "==12==ERROR: AddressSanitizer: SEGV on unknown address 0x1\n",
                Some("AddressSanitizer: SEGV"),
            ),
            (
                "half==7==ERROR: LeakSanitizer: detected memory leaks\n",
                Some("LeakSanitizer: detected memory leaks"),
            ),
            (
                "==7==WARNING: MemorySanitizer: use-of-uninitialized-value\n",
                Some("MemorySanitizer: use-of-uninitialized-value"),
            ),
            ("WARNING: ThreadSanitizer: data race (pid=9)\n", Some("ThreadSanitizer: data race")),
            (
                "+ x\nm.c:3:9: runtime error: signed integer overflow: 1 + 2\n",
                Some("UndefinedBehaviorSanitizer: signed integer overflow"),
            ),
            (
                "==5== Invalid read of size 1\n==5==    at 0x1: main\n",
                Some("valgrind: Invalid read"),
            ),
            (
                "==mamake==12==ERROR: AddressSanitizer: SEGV on unknown address 0x1\n",
                Some("AddressSanitizer: SEGV"),
            ),
            (
                "==00:00:00:00.410 5== Invalid read of size 1\n==00:00:00:00.410 5==    at 0x1: main\n",
                Some("valgrind: Invalid read"),
            ),
            ("==5== Memcheck, a memory error detector at 0x\n==5== \n", None),
            ("==5==WARNING: ASan is ignoring requested Sanitizer\n", None),
            ("mamake: runtime error: no such rule\n+ echo AddressSanitizer\n", None),
        ] {
            assert_eq!(
                find_in(text.as_bytes()).map(|report| report.kind).as_deref(),
                kind,
                "{text}"
            );
        }
    }
}
