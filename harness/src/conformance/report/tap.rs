//! The report in TAP version 13. An expected failure is a TODO, and an unexpected pass is a failure.

use std::fmt::{self, Write};

use super::Report;
use super::explanation::{Explanation, status_reason};
use crate::conformance::verdict::Status;
use crate::support::text;

pub fn render(report: &Report) -> Result<String, fmt::Error> {
    let count: usize = report.columns.iter().map(|column| column.verdicts.len()).sum();
    let mut out = format!("TAP version 13\n1..{count}\n");
    let tests = report
        .columns
        .iter()
        .flat_map(|column| column.verdicts.iter().map(move |verdict| (column, verdict)));
    for (index, (column, verdict)) in tests.enumerate() {
        let mut name = verdict.case.id.clone();
        if report.columns.len() > 1 {
            write!(name, " [{}]", column.label())?;
        }
        // Escape `#`, which starts a directive in TAP. Otherwise a TAP reader would take a failing test
        // with `# TODO` in its name as an expected failure.
        let test = format!("{} - {}", index + 1, name.replace('\\', r"\\").replace('#', r"\#"));
        match verdict.status {
            Status::Pass => writeln!(out, "ok {test}")?,
            Status::Skip => writeln!(out, "ok {test} # SKIP {}", status_reason(verdict))?,
            Status::Xfail => writeln!(out, "not ok {test} # TODO {}", status_reason(verdict))?,
            Status::Fail | Status::Xpass => {
                let why = Explanation::of(verdict, column).map(|why| why.to_text(str::to_owned));
                let comment = text::indented(&why.unwrap_or_default(), "# ");
                write!(out, "not ok {test}\n# {}\n{comment}", status_reason(verdict))?;
            }
        }
    }
    Ok(out)
}
