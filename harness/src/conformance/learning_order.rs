//! Sorts cases in the order in which someone would implement MAM, with the basic features first.
//! Cases are run, and failures are reported, in this order.

use super::case::Case;
use super::spec;

const CHAPTERS: [&str; 19] = [
    "input",
    "rules",
    "actions",
    "ages",
    "variables",
    "expansion",
    "levels",
    "failure",
    "options",
    "shim",
    "loop",
    "include",
    "viewpath",
    "bind",
    "probe",
    "recursion",
    "parallel",
    "signals",
    "limits",
];

/// Returns the first folder in the case's id, or `.` if the id has no folder.
pub fn chapter(case: &Case) -> &str {
    case.id.split_once('/').map_or(".", |(folder, _)| folder)
}

/// Returns a key that sorts cases by chapter, then tier, then clause, and then length, with the
/// shortest case first. A user's own folders come after the built-in chapters, in alphabetical order.
pub fn rank(case: &Case) -> impl Ord {
    let rank = CHAPTERS.iter().position(|name| *name == chapter(case)).unwrap_or(CHAPTERS.len());
    let clause = case.clauses.first().and_then(|name| spec::clause(name));
    let lines = case.source.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
    let length: usize = lines.map(<[u8]>::len).sum();
    (rank, chapter(case), case.tier, clause.map(|clause| clause.rank), length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_case_lies_in_a_ranked_chapter() {
        for case in crate::conformance::suite::load(None).unwrap() {
            assert!(CHAPTERS.contains(&chapter(&case)), "{}", case.id);
        }
    }
}
