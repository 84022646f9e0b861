//! The clauses of `docs/spec.md`, embedded so that the report of a failure can quote the violated
//! clause.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Clause {
    pub name: &'static str,
    /// The tier, levels and editions of the clause, as the specification writes them.
    pub scope: &'static str,
    pub text: String,
    /// The position of the clause in the specification, starting at 0.
    #[serde(skip)]
    pub rank: usize,
}

static CLAUSES: LazyLock<BTreeMap<&str, Clause>> = LazyLock::new(|| {
    let items = include_str!("../../../docs/spec.md").split("\n- **").skip(1);
    items.enumerate().filter_map(parse_clause).map(|clause| (clause.name, clause)).collect()
});

pub fn clause(name: &str) -> Option<&'static Clause> {
    CLAUSES.get(name)
}

/// Returns the clause name that is most similar to `name`, as a suggestion for a typo.
pub fn nearest(name: &str) -> Option<&'static str> {
    let names: Vec<&str> = CLAUSES.keys().copied().collect();
    let nearest = *similar::get_close_matches(name, &names, 1, 0.7).first()?;
    clause(nearest).map(|clause| clause.name)
}

/// Parses one list item of the specification: `NAME** (SCOPE)`, followed by indented lines of text.
fn parse_clause((rank, item): (usize, &'static str)) -> Option<Clause> {
    let (name, rest) = item.split_once("** (")?;
    let (scope, rest) = rest.split_once(')')?;
    let lines: Vec<&str> = rest.lines().skip(1).map_while(|line| line.strip_prefix("  ")).collect();
    Some(Clause { name, scope, text: lines.join("\n"), rank })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use clap::ValueEnum;

    use super::*;
    use crate::conformance::suite;
    use crate::support::scope::{self, Edition, Tier};

    fn scope_of(clause: &Clause) -> (Tier, Vec<u8>, Vec<Edition>) {
        let [tier, levels, editions] = clause.scope.split("; ").collect::<Vec<_>>()[..] else {
            panic!("{}: malformed scope", clause.name);
        };
        let editions = match editions {
            "all editions" => Edition::value_variants().to_vec(),
            list => scope::parse_editions(&list.replace(',', "")).unwrap(),
        };
        let levels = scope::parse_levels(levels.split_once(' ').unwrap().1).unwrap();
        (scope::parse_named("tier", tier).unwrap(), levels, editions)
    }

    #[test]
    fn every_item_of_the_specification_is_a_clause_with_a_name_of_its_own() {
        let items = include_str!("../../../docs/spec.md").matches("\n- **").count();
        assert_eq!(CLAUSES.len(), items);
        for clause in CLAUSES.values() {
            scope_of(clause);
            assert!(!clause.text.is_empty(), "{} has no text", clause.name);
        }
    }

    #[test]
    fn every_clause_is_cited_by_a_case() {
        let cases = suite::load(None).unwrap();
        let cited: BTreeSet<_> =
            cases.iter().flat_map(|case| &case.clauses).map(String::as_str).collect();
        let uncited: Vec<_> = CLAUSES.keys().filter(|name| !cited.contains(*name)).collect();
        assert!(uncited.is_empty(), "no case cites {uncited:?}");
    }

    #[test]
    fn every_case_cites_clauses_and_claims_no_more_than_they_do() {
        let chapters: BTreeSet<_> =
            CLAUSES.keys().map(|name| name.split('.').next().unwrap()).collect();
        let mut errors = Vec::new();
        for case in suite::load(None).unwrap() {
            if case.clauses.is_empty() || !chapters.contains(case.id.split('/').next().unwrap()) {
                errors.push(format!("{} cites no clause, or lies in no chapter's folder", case.id));
            }
            for name in &case.clauses {
                match clause(name).map(scope_of) {
                    None => errors.push(format!("{} cites {name}, which is no clause", case.id)),
                    Some((tier, ..)) if case.tier < tier => {
                        errors.push(format!(
                            "{} is {}, but {name} is only {tier}",
                            case.id, case.tier
                        ));
                    }
                    Some(_) => {}
                }
            }
        }
        assert!(errors.is_empty(), "{}", errors.join("\n"));
    }

    #[test]
    fn every_clause_is_tried_within_its_levels_and_editions() {
        let cases = suite::load(None).unwrap();
        for clause in CLAUSES.values() {
            let (_, levels, editions) = scope_of(clause);
            let is_tried = cases.iter().any(|case| {
                case.clauses.iter().any(|name| name == clause.name)
                    && case.levels.iter().any(|level| levels.contains(level))
                    && case.editions.iter().any(|edition| editions.contains(edition))
            });
            assert!(is_tried, "{} is cited only from outside its scope", clause.name);
        }
    }
}
