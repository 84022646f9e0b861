//! The HTML report: one self-contained page with a row for each case and a column for each
//! implementation. The template escapes all text.

use askama::Template;

use super::explanation::{Explanation, status_reason};
use super::{Column, Report, Score};
use crate::conformance::case::Case;
use crate::conformance::verdict::Status;
use crate::support::scope::listed;

#[derive(Template)]
#[template(path = "run.html", config = "harness/askama.toml")]
struct Page<'a> {
    columns: &'a [Column<'a>],
    headings: Vec<Heading<'a>>,
    /// The name of each chapter, with one score for each implementation.
    chapters: Vec<(&'a str, Vec<Score>)>,
    rows: Vec<CaseRow<'a>>,
}

struct CaseRow<'a> {
    case: &'a Case,
    cells: Vec<Cell<'a>>,
}

struct Cell<'a> {
    implementation: &'a str,
    status: Status,
    remark: String,
    explanation: Option<Explanation<'a>>,
}

impl Cell<'_> {
    fn has_details(&self) -> bool {
        !matches!(self.status, Status::Pass | Status::Skip)
    }
}

pub fn render(report: &Report) -> askama::Result<String> {
    let verdicts = report.columns.first().map_or(&[][..], |column| &column.verdicts);
    let rows = verdicts.iter().enumerate().map(|(index, first)| {
        let cells = report.columns.iter().map(|column| {
            let verdict = &column.verdicts[index];
            let explanation = Explanation::of(verdict, column);
            Cell {
                implementation: column.label(),
                status: verdict.status,
                remark: status_reason(verdict),
                explanation,
            }
        });
        CaseRow { case: first.case, cells: cells.collect() }
    });
    let scores: Vec<_> = report.columns.iter().map(Column::chapters).collect();
    let chapters = scores.first().into_iter().flatten().enumerate().map(|(index, first)| {
        (first.chapter, scores.iter().map(|column| column[index].score).collect())
    });
    let columns = &report.columns;
    Page {
        columns,
        headings: headings(columns),
        chapters: chapters.collect(),
        rows: rows.collect(),
    }
    .render()
}

struct Heading<'a> {
    label: &'a str,
    /// `label` shortened to as few trailing path components as still identify the column. For example,
    /// `/a/old/mamake` and `/a/new/mamake` become `old/mamake` and `new/mamake`.
    short: &'a str,
}

fn headings<'a>(columns: &'a [Column]) -> Vec<Heading<'a>> {
    let heading = |column: &'a Column| {
        let label = column.label();
        let mut ends = label.rmatch_indices('/').map(|(slash, _)| &label[slash + 1..]);
        let is_unique =
            |end: &&str| columns.iter().filter(|other| other.label().ends_with(end)).count() == 1;
        Heading { label, short: ends.find(is_unique).unwrap_or(label) }
    };
    columns.iter().map(heading).collect()
}
