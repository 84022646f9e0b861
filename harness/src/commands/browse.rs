//! `mamtest list` prints the ids of cases. `mamtest show` prints a case, clause, deviation or profile.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use serde_json::json;

use super::output::{Conclusion, PlainFormat, print};
use crate::conformance::deviations;
use crate::conformance::profile::{Deviation, Profile};
use crate::conformance::spec::{self, Clause};
use crate::conformance::suite::{CaseSources, Selection};
use crate::support::scope::listed;
use crate::support::text;

#[derive(Args, Debug)]
pub struct ListArgs {
    #[command(flatten)]
    selection: Selection,
    /// The profile whose deviation names can be used as a FILTER [default: the built-in profiles]
    #[arg(long)]
    profile: Option<PathBuf>,
    /// Also print each case's tier, levels, editions and clauses
    #[arg(long, short)]
    long: bool,
    /// The format of the list
    #[arg(long, default_value = "text")]
    format: PlainFormat,
}

#[derive(Args, Debug)]
pub struct ShowArgs {
    /// A case's id, as `list` prints it, or the name of a clause, a deviation or a built-in profile
    id: String,
    /// The profile in which to look up a deviation [default: the built-in profiles]
    #[arg(long)]
    profile: Option<PathBuf>,
    #[command(flatten)]
    origin: CaseSources,
}

impl ListArgs {
    pub fn execute(self) -> Result<Conclusion> {
        let all_cases = self.selection.origin.load()?;
        let profile = self.profile.as_deref().map(Profile::named).transpose()?;
        let cases = self.selection.apply(&all_cases, profile.as_ref().as_slice())?;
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
            return Ok(Conclusion::Success);
        }
        let mut out = Vec::new();
        let width = cases.iter().map(|case| case.id.len()).max().unwrap_or_default();
        for case in cases {
            if self.long {
                let id = &case.id;
                let tier = case.tier;
                let levels = listed(&case.levels);
                let editions = listed(&case.editions);
                let clauses = listed(&case.clauses);
                writeln!(out, "{id:width$}  {tier:10}  {levels:11}  {editions:23}  {clauses}")?;
            } else {
                writeln!(out, "{}", case.id)?;
            }
        }
        print(&out)?;
        Ok(Conclusion::Success)
    }
}

impl ShowArgs {
    /// Prints the case, clause, deviation or profile that `id` names. With a case, the clauses of the
    /// specification that it tests are printed as comments, so that the output is a valid case file.
    pub fn execute(self) -> Result<Conclusion> {
        let mut out = Vec::new();
        let case = match (self.origin.find(&self.id), spec::clause(&self.id)) {
            (Err(_), Some(clause)) => return self.show_clause(clause),
            (Err(error), None) => {
                if let Some(text) = self.profile_or_deviation()? {
                    return print(text.as_bytes()).map(|()| Conclusion::Success);
                }
                // A name with a slash is meant as a case id, and `error` already suggests a similar
                // id.
                if self.id.contains('/') {
                    return Err(error);
                }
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
        Ok(Conclusion::Success)
    }

    /// If `id` names a built-in profile, returns the profile's text. If `id` names a deviation,
    /// returns a description of the deviation.
    fn profile_or_deviation(&self) -> Result<Option<String>> {
        if let Some(profile) = Profile::built_in(&self.id) {
            return Ok(Some(profile?.text));
        }
        let profiles = match &self.profile {
            Some(given) => vec![(text::path(given), Profile::named(given)?)],
            None => Profile::all_built_in()?,
        };
        let entry = deviations::entry(&self.id);
        let cases = self.origin.load()?;
        let mut out = entry.map(|entry| {
            format!(
                "{} ({})\n{}",
                entry.name,
                entry.kind.to_lowercase(),
                text::indented(entry.text, "  ")
            )
        });
        for (name, profile) in &profiles {
            let named: Vec<&Deviation> =
                profile.deviations.iter().filter(|known| known.name == self.id).collect();
            let Some(first) = named.first() else { continue };
            let covered =
                cases.iter().filter(|case| named.iter().any(|known| known.covers(&case.id)));
            let ids: Vec<&str> = covered.map(|case| case.id.as_str()).collect();
            let out = out.get_or_insert_with(|| {
                format!("{}\n{}", self.id, text::indented(&first.reason, "  "))
            });
            *out += &format!(
                "\nIn {name}, {}:\n{}",
                text::counted(ids.len(), "case"),
                text::indented(&ids.join("\n"), "  ")
            );
        }
        Ok(out.as_deref().map(text::inert))
    }

    fn show_clause(&self, clause: &Clause) -> Result<Conclusion> {
        let mut cases = self.origin.load()?;
        cases.retain(|case| case.clauses.iter().any(|name| name == clause.name));
        let ids: String = cases.iter().map(|case| format!("  {}\n", case.id)).collect();
        let text = text::indented(&clause.text, "  ");
        let count = text::counted(cases.len(), "case");
        let Clause { name, scope, .. } = clause;
        print(format!("{name} ({scope})\n{text}\nCited by {count}:\n{ids}").as_bytes())?;
        Ok(Conclusion::Success)
    }
}
