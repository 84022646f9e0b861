//! The report for people. Its colours are dropped unless it goes to a terminal.

use std::fmt::{self, Write};

use anstyle::{AnsiColor, Style};

use super::explanation::{Explanation, remark};
use super::{Column, Report};
use crate::conformance::verdict::Status;
use crate::support::scope::HIGHEST_LEVEL;
use crate::support::text;

const BOLD: Style = Style::new().bold();
const BAD: Style = AnsiColor::Red.on_default().bold();
const GOOD: Style = AnsiColor::Green.on_default().bold();

pub fn render(report: &Report) -> Result<String, fmt::Error> {
    let mut out = String::new();
    for column in &report.columns {
        let suffix =
            if report.columns.len() > 1 { format!(" [{}]", column.label()) } else { String::new() };
        for verdict in column.verdicts.iter().filter(|verdict| verdict.status.fails_the_run()) {
            let (id, tier) = (&verdict.case.id, verdict.case.tier);
            write!(
                out,
                "{BAD}{}{BAD:#} {BOLD}{id}{BOLD:#} ({tier}){suffix}: ",
                verdict.status.name().to_uppercase()
            )?;
            match Explanation::of(verdict, column) {
                Some(why) => writeln!(
                    out,
                    "{}\n{}",
                    why.heading(),
                    text::indented(&why.to_text(paint_diff), "  ")
                )?,
                None => writeln!(out, "{}\n", remark(verdict))?,
            }
        }
    }
    for (index, column) in report.columns.iter().enumerate() {
        out += if index > 0 { "\n" } else { "" };
        write_summary(&mut out, column)?;
    }
    Ok(out)
}

pub fn paint_diff(line: &str) -> String {
    let style = match line.chars().next() {
        Some('-') => AnsiColor::Green.on_default(),
        Some('+') => AnsiColor::Red.on_default(),
        _ => Style::new(),
    };
    format!("{style}{line}{style:#}")
}

fn write_summary(out: &mut String, column: &Column) -> fmt::Result {
    write!(out, "{BOLD}{:10}{:>10}", "tier", "cases")?;
    (0..=HIGHEST_LEVEL).try_for_each(|level| write!(out, "{:>10}", format!("level {level}")))?;
    writeln!(out, "{BOLD:#}")?;
    for row in column.scores() {
        write!(out, "{:10}{:>10}", row.tier, row.overall)?;
        row.levels.iter().try_for_each(|score| write!(out, "{score:>10}"))?;
        writeln!(out)?;
    }
    let style =
        if column.count(Status::Fail) + column.count(Status::Xpass) > 0 { BAD } else { GOOD };
    writeln!(out, "{}: {style}{}{style:#}", column.label(), column.totals())
}
