//! The text report. The caller strips its colours unless standard output is a terminal.

use std::fmt::{self, Write};

use anstyle::{AnsiColor, Style};

use super::explanation::{Explanation, status_reason};
use super::{ChapterScore, Column, DeviationScore, Report};
use crate::conformance::verdict::Tally;
use crate::support::text;

const BOLD: Style = Style::new().bold();
const BAD: Style = AnsiColor::Red.on_default().bold();
const GOOD: Style = AnsiColor::Green.on_default().bold();

/// The number of failures of each implementation that are shown in full.
const MAX_EXPLAINED: usize = 3;

pub fn render(report: &Report, is_quiet: bool) -> Result<String, fmt::Error> {
    let mut details = String::new();
    let mut summaries = Vec::new();
    for column in &report.columns {
        let suffix =
            if report.columns.len() > 1 { format!(" [{}]", column.label()) } else { String::new() };
        let mut failures = column.in_learning_order();
        failures.retain(|verdict| verdict.status.fails_the_run());
        let mut summary = String::new();
        let mut explained = Vec::new();
        for verdict in &failures {
            let why = Explanation::of(verdict, column);
            let cause = why.as_ref().map_or_else(|| status_reason(verdict), Explanation::heading);
            let Tally { total, failed } = verdict.tally();
            let cause = if column.candidate.retry.repeats > 1 {
                format!("{cause}, in {failed} of {total} runs")
            } else {
                cause
            };
            let id = &verdict.case.id;
            let tier = verdict.case.tier;
            let line = format!("{BOLD}{id}{BOLD:#} ({tier}){suffix}: {cause}");
            writeln!(summary, "{BAD}{}{BAD:#} {line}", verdict.status.name().to_uppercase())?;
            if !is_quiet
                && explained.len() < MAX_EXPLAINED
                && let Some(why) = why
            {
                writeln!(
                    details,
                    "--- {line}\n{}",
                    text::indented(&why.to_text(paint_diff), "  ")
                )?;
                explained.push(why.reproduce);
            }
        }
        if !is_quiet {
            if !failures.is_empty() {
                summary.push('\n');
            }
            write_scores(&mut summary, column)?;
        }
        if !is_quiet || column.candidate.retry.repeats > 1 {
            write_deviations(&mut summary, column)?;
        }
        let deviations = &column.candidate.profile.deviations;
        let described = |name: &str| {
            if deviations.iter().any(|known| known.name == name && known.depends_on_system()) {
                format!("{name} (which only some systems show)")
            } else {
                name.to_owned()
            }
        };
        let unseen: Vec<String> = column.unseen_deviations().into_iter().map(described).collect();
        if !unseen.is_empty() {
            writeln!(
                summary,
                "Listed in the profile, but not seen in this run: {}. \
                 If one is fixed, drop it, so that it cannot come back unnoticed.",
                text::one_line(unseen.join(", ").as_bytes())
            )?;
        }
        if failures.len() > MAX_EXPLAINED
            && let Some(first) = explained.first()
        {
            writeln!(summary, "The most basic failure, in full: {first}")?;
        }
        let cancelled = column.verdicts.iter().filter(|verdict| verdict.is_cancelled).count();
        if cancelled > 0 {
            writeln!(summary, "Stopped early: {} not run.", text::counted(cancelled, "case"))?;
        }
        let style = if failures.is_empty() { GOOD } else { BAD };
        writeln!(summary, "{}: {style}{}{style:#}", column.label(), column.totals())?;
        summaries.push(summary);
    }
    Ok(details + &summaries.join("\n"))
}

fn paint_diff(line: &str) -> String {
    let style = match line.chars().next() {
        Some('-') => AnsiColor::Green.on_default(),
        Some('+') => AnsiColor::Red.on_default(),
        _ => Style::new(),
    };
    format!("{style}{line}{style:#}")
}

fn write_scores(out: &mut String, column: &Column) -> fmt::Result {
    let mut chapters = column.chapters();
    chapters.retain(|row| row.score.total > 0);
    let width = chapters.iter().map(|row| row.chapter.chars().count()).fold(10, usize::max);
    writeln!(out, "{BOLD}{:width$}{:>10}{BOLD:#}", "chapter", "cases")?;
    for ChapterScore { chapter, score } in chapters {
        let style = if score.passed < score.total { BAD } else { Style::new() };
        writeln!(out, "{chapter:width$}{style}{score:>10}{style:#}")?;
    }
    writeln!(out)?;
    write!(out, "{BOLD}{:10}{:>10}", "tier", "cases")?;
    for level in 0..=column.highest_level() {
        write!(out, "{:>10}", format!("level {level}"))?;
    }
    writeln!(out, "{BOLD:#}")?;
    for row in column.scores() {
        write!(out, "{:10}{:>10}", row.tier, row.overall)?;
        for score in &row.levels {
            write!(out, "{score:>10}")?;
        }
        writeln!(out)?;
    }
    Ok(())
}

fn write_deviations(out: &mut String, column: &Column) -> fmt::Result {
    let all = column.deviations();
    let name = |known: &DeviationScore| text::one_line(known.name.as_bytes());
    let width = all.iter().map(|known| name(known).chars().count()).max().unwrap_or_default();
    for group in all.chunk_by(|one, other| one.kind == other.kind) {
        let kind = group[0].kind.unwrap_or("Others").to_lowercase();
        writeln!(out, "\n{BOLD}Known failures: {kind}{BOLD:#}")?;
        for known in group {
            let frequency = known
                .intermittent
                .map(|Tally { total, failed }| format!(", seen in {failed} of {total} runs"));
            let cases = text::counted(known.cases, "case");
            writeln!(out, "  {:width$}  {cases}{}", name(known), frequency.unwrap_or_default())?;
        }
    }
    if all.is_empty() {
        Ok(())
    } else {
        writeln!(out, "'mamtest show NAME' describes a known failure.\n")
    }
}
