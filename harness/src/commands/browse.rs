//! `mamtest list` and `mamtest show`

use std::io::{self, Write};

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::{Finding, PlainFormat};
use crate::scope::listed;
use crate::suite::{self, Origin, Selection};
use crate::{spec, text};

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
    /// A case's id, as `list` prints it
    id: String,
    #[command(flatten)]
    origin: Origin,
}

impl List {
    pub fn execute(self) -> Result<Finding> {
        let all_cases = suite::load(self.selection.origin.cases.as_deref())?;
        let cases = self.selection.apply(&all_cases)?;
        let mut stdout = io::stdout().lock();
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
            writeln!(
                stdout,
                "{:#}",
                json!({"cases": entries.collect::<Vec<serde_json::Value>>()})
            )?;
            return Ok(Finding::AllWell);
        }
        let width = cases.iter().map(|case| case.id.len()).max().unwrap_or_default();
        for case in cases {
            if self.long {
                let (levels, editions) = (listed(&case.levels), listed(&case.editions));
                writeln!(
                    stdout,
                    "{:width$}  {:10}  {levels:11}  {editions:23}  {}",
                    case.id,
                    case.tier,
                    listed(&case.clauses)
                )?;
            } else {
                writeln!(stdout, "{}", case.id)?;
            }
        }
        Ok(Finding::AllWell)
    }
}

impl Show {
    /// The clauses are comments, so that the output is itself a case file.
    pub fn execute(self) -> Result<Finding> {
        let case = self.origin.find(&self.id)?;
        let mut stdout = io::stdout().lock();
        writeln!(stdout, "# {}", case.id)?;
        for clause in case.clauses.iter().filter_map(|name| spec::clause(name)) {
            write!(
                stdout,
                "#\n# {} ({})\n{}",
                clause.name,
                clause.scope,
                text::indented(&clause.text, "#   ")
            )?;
        }
        writeln!(stdout)?;
        for line in text::clean_lines(&case.source)? {
            stdout.write_all(&[line, b"\n"].concat())?;
        }
        Ok(Finding::AllWell)
    }
}
