//! Formats the text report of `mamtest deps`.

use std::collections::BTreeSet;
use std::fmt::{self, Write};

use indexmap::IndexMap;

use crate::extras::deps::accepted::AcceptedFinding;
use crate::extras::deps::finding::{
    Advice, DefectKind, Examination, Finding, PossibleRace, ReportedRule, RerunCost,
};
use crate::support::scope;
use crate::support::text::{self, counted};

/// The report names at most this many rules for one file, and at most this many possible races. It
/// only counts the rest.
const MAX_NAMED: usize = 4;

/// Returns the text of the report. The last three parameters describe the accept-list, the file of
/// known findings to ignore. `list` is the name of that file, and `accepted` is the number of findings
/// that it has suppressed. `unmatched` holds its entries that matched no finding.
pub fn describe(
    found: &Examination,
    accepted: usize,
    list: &str,
    unmatched: &[&AcceptedFinding],
) -> Result<String, fmt::Error> {
    let mut out = String::new();
    let mut totals: IndexMap<&str, usize> = IndexMap::new();
    for section in found.findings.chunk_by(|one, other| one.section() == other.section()) {
        let (title, noun) = heading(&section[0]);
        *totals.entry(noun).or_default() += section.len();
        writeln!(out, "{title}\n")?;
        if section[0].other_leaf && section[0].not_relinked {
            describe_programs(&mut out, section)?;
            continue;
        }
        for group in section.chunk_by(|one, other| one.file == other.file) {
            describe_file(&mut out, group)?;
        }
        writeln!(out)?;
    }
    describe_edits(&mut out, found)?;
    for AcceptedFinding { line, text, .. } in unmatched {
        writeln!(out, "{list}:{line}: this entry matches nothing: {text}")?;
    }
    describe_possible_races(&mut out, &found.not_judged)?;
    if found.idle_rules > 0 {
        let rules = counted(found.idle_rules, "rule");
        writeln!(out, "Not examined, since the build had nothing to do there: {rules}.")?;
    }
    if found.findings.iter().all(|finding| finding.kind == DefectKind::Unused) {
        writeln!(out, "Not seen: {}.", found.unseen.join("; "))?;
    }
    let totals: Vec<String> = totals.iter().map(|(noun, &count)| counted(count, noun)).collect();
    let totals = if totals.is_empty() { "No findings".to_owned() } else { totals.join(", ") };
    let accepted = if accepted > 0 { format!("; {accepted} accepted") } else { String::new() };
    writeln!(out, "{totals} in {}{accepted}.", counted(found.actions, "action"))?;
    Ok(out)
}

/// Returns the title of the finding's section, and the noun that the summary line uses for such
/// findings.
fn heading(finding: &Finding) -> (&'static str, &'static str) {
    match finding.kind {
        DefectKind::Race => {
            ("Races: -j may overlap two actions, of which one writes the file.", "race")
        }
        DefectKind::Stale if !finding.other_leaf => (
            "Undeclared reads: after a change to the file, these rules stay as they were.",
            "undeclared read",
        ),
        DefectKind::Stale if finding.not_relinked => (
            "Programs that are not relinked when another leaf's library changes.",
            "cross-leaf read",
        ),
        DefectKind::Stale => {
            ("Undeclared reads of other leaves' files, often on purpose.", "cross-leaf read")
        }
        DefectKind::Unused => {
            ("Sources that are declared, but that nothing has read.", "unused source")
        }
    }
}

/// Formats a rule with its location, as in `main.o (Mamfile:6)`.
fn placed(ReportedRule { name, mamfile, line, .. }: &ReportedRule) -> String {
    format!("{} ({mamfile}:{line})", if name.is_empty() { "the Mamfile" } else { name })
}

fn describe_programs(out: &mut String, section: &[Finding]) -> fmt::Result {
    let mut programs: IndexMap<String, Vec<&Finding>> = IndexMap::new();
    for finding in section {
        programs.entry(placed(&finding.rule)).or_default().push(finding);
    }
    // List the executables first, and the shared libraries after them.
    programs.sort_by_cached_key(|_, findings| findings[0].rule.name.contains(".so"));
    for (program, findings) in programs {
        let files: Vec<&str> = findings.iter().map(|finding| finding.file.as_str()).collect();
        writeln!(out, "NOT RELINKED {program}\n  reads {}", files.join(", "))?;
        describe_obstacles(out, findings.into_iter())?;
    }
    writeln!(out)
}

fn describe_file(out: &mut String, group: &[Finding]) -> fmt::Result {
    let first = &group[0];
    writeln!(out, "{} {}", scope::name_of(&first.kind).to_uppercase(), first.file)?;
    let mut rules = placed(&first.rule);
    for other in group.iter().take(MAX_NAMED).skip(1) {
        write!(rules, ", {}", other.rule.name)?;
    }
    if group.len() > MAX_NAMED {
        write!(rules, " and {} more", group.len() - MAX_NAMED)?;
    }
    match &first.rival {
        Some(rival) => writeln!(out, "  {rules} may overlap with {}", placed(rival))?,
        None if first.kind == DefectKind::Unused => writeln!(out, "  declared for {rules}")?,
        None => writeln!(out, "  read by {rules}")?,
    }
    describe_obstacles(out, group.iter())
}

/// Explains why the patch does not fix some of `findings`, with one line for each reason.
fn describe_obstacles<'a>(
    out: &mut String,
    findings: impl Iterator<Item = &'a Finding>,
) -> fmt::Result {
    let mut rules: IndexMap<&str, BTreeSet<&str>> = IndexMap::new();
    for finding in findings {
        if let Some(reason) = &finding.not_mended {
            rules.entry(reason).or_default().insert(&finding.rule.name);
        }
    }
    for (reason, names) in rules {
        let names: Vec<&str> = names.into_iter().collect();
        writeln!(out, "  Not fixed for {}: {reason}.", names.join(", "))?;
    }
    Ok(())
}

fn describe_possible_races(out: &mut String, races: &[PossibleRace]) -> fmt::Result {
    for PossibleRace { file, rule, rival } in races.iter().take(MAX_NAMED) {
        let (rule, rival) = (placed(rule), placed(rival));
        writeln!(out, "Not judged: {rule} writes in {file}, and may overlap with {rival}.")?;
        writeln!(
            out,
            "  That is a race, unless its own mkdir makes {file}: 'mamtest races' tells."
        )?;
    }
    if races.len() > MAX_NAMED {
        let more = races.len() - MAX_NAMED;
        writeln!(out, "Not judged either: {more} more of these, which --format json lists.")?;
    }
    Ok(())
}

fn describe_edits(out: &mut String, found: &Examination) -> fmt::Result {
    if found.edits.is_empty() {
        return Ok(());
    }
    let problems = found.findings.iter().filter(|finding| finding.kind != DefectKind::Unused);
    let fixed = problems.clone().filter(|finding| finding.not_mended.is_none()).count();
    let all = counted(problems.count(), "finding");
    writeln!(out, "These edits fix {fixed} of {all}. A build with them has confirmed that.")?;
    writeln!(out, "Make them in this order, so that the line numbers hold, or use --patch.\n")?;
    for Advice { mamfile, line, replaces, text } in &found.edits {
        match (replaces, text.contains('\n')) {
            (true, _) => writeln!(out, "  Replace line {line} of {mamfile} by this:")?,
            (_, true) => writeln!(out, "  Add these lines after line {line} of {mamfile}:")?,
            _ => writeln!(out, "  Add this line after line {line} of {mamfile}:")?,
        }
        write!(out, "{}", text::indented(text, "      "))?;
    }
    if !found.costs.is_empty() {
        writeln!(
            out,
            "\nAfter these edits, a change to the following files reruns the most additional actions."
        )?;
    }
    for RerunCost { file, before, after } in &found.costs {
        writeln!(out, "  {file}: {} instead of {before}", counted(*after, "action"))?;
    }
    for caveat in &found.caveats {
        writeln!(out, "{caveat}")?;
    }
    writeln!(out)
}
