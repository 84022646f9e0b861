//! `mamtest list` and `mamtest show`

use std::io::Write;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;

use super::output::{Finding, PlainFormat, print};
use crate::conformance::spec::{self, Clause};
use crate::conformance::suite::{self, Origin, Selection};
use crate::support::scope::listed;
use crate::support::text;

#[derive(Args, Debug)]
pub struct List {
    #[command(flatten)]
    selection: Selection,
    /// Add each case's tier, levels, editions and clauses
    #[arg(long, short)]
    long: bool,
    /// The kind of list to print
    #[arg(long, default_value = "text")]
    format: PlainFormat,
}

#[derive(Args, Debug)]
pub struct Show {
    /// A case's id, as `list` prints it, or a clause's name
    id: String,
    #[command(flatten)]
    origin: Origin,
}

impl List {
    pub fn execute(self) -> Result<Finding> {
        let all_cases = suite::load(self.selection.origin.cases.as_deref())?;
        let cases = self.selection.apply(&all_cases)?;
        if self.format == PlainFormat::Json {
            let entries = cases.iter().map(|case| {
                json!({
                    "id": case.id,
                    "tier": case.tier,
                    "levels": case.levels,
                    "editions": case.editions,
                    "clauses": case.clauses,
                })
            });
            let report = json!({"cases": entries.collect::<Vec<serde_json::Value>>()});
            print(format!("{report:#}\n").as_bytes())?;
            return Ok(Finding::AllWell);
        }
        let mut out = Vec::new();
        let width = cases.iter().map(|case| case.id.len()).max().unwrap_or_default();
        for case in cases {
            if self.long {
                let (levels, editions) = (listed(&case.levels), listed(&case.editions));
                let (id, tier, clauses) = (&case.id, case.tier, listed(&case.clauses));
                writeln!(out, "{id:width$}  {tier:10}  {levels:11}  {editions:23}  {clauses}")?;
            } else {
                writeln!(out, "{}", case.id)?;
            }
        }
        print(&out)?;
        Ok(Finding::AllWell)
    }
}

impl Show {
    /// The clauses are comments, so that the output is itself a case file.
    pub fn execute(self) -> Result<Finding> {
        let mut out = Vec::new();
        let case = match (self.origin.find(&self.id), spec::clause(&self.id)) {
            (Err(_), Some(clause)) => return self.show_clause(clause),
            (Err(error), None) if !self.id.contains('/') => {
                let nearest = spec::nearest(&self.id).ok_or(error)?;
                bail!("no case or clause is named '{}'; the nearest clause is '{nearest}'", self.id)
            }
            (case, _) => case?,
        };
        writeln!(out, "# {}", case.id)?;
        for clause in case.clauses.iter().filter_map(|name| spec::clause(name)) {
            let comment = text::indented(&clause.text, "#   ");
            write!(out, "#\n# {} ({})\n{comment}", clause.name, clause.scope)?;
        }
        writeln!(out)?;
        for line in text::clean_lines(&case.source)? {
            out.write_all(&[line, b"\n"].concat())?;
        }
        print(&out)?;
        Ok(Finding::AllWell)
    }

    fn show_clause(&self, clause: &Clause) -> Result<Finding> {
        let mut cases = suite::load(self.origin.cases.as_deref())?;
        cases.retain(|case| case.clauses.iter().any(|name| name == clause.name));
        let ids: String = cases.iter().map(|case| format!("  {}\n", case.id)).collect();
        let (text, count) =
            (text::indented(&clause.text, "  "), text::counted(cases.len(), "case"));
        let Clause { name, scope, .. } = clause;
        print(format!("{name} ({scope})\n{text}\nCited by {count}:\n{ids}").as_bytes())?;
        Ok(Finding::AllWell)
    }
}
