//! A defect is one problem with the dependencies of one run: a race, an undeclared read or an unused
//! source.

use serde::Serialize;

use super::build_log::{ActionId, FileId, Location, RuleId, RunId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum DefectKind {
    Race,
    Stale,
    Unused,
}

pub struct Defect {
    pub kind: DefectKind,
    pub file: FileId,
    /// The rule that the report names, and the run of `mamake` to which the rule belongs. Depending on
    /// the defect, this rule reads `file`, is the second to write it, or declares it without reading
    /// it.
    pub culprit: (RunId, RuleId),
    /// The other action, if the defect is a race.
    pub rival: Option<ActionId>,
    /// The rule that lacks a prerequisite. It always belongs to the run of `mamake` that is being
    /// analyzed. It may therefore differ from `culprit`, which can belong to a nested, recursive run.
    pub lacking: RuleId,
    /// The missing prerequisite, if a rule for it exists already. For an unused source, this is the
    /// rule of that source.
    pub needed: Option<RuleId>,
    /// Whether `lacking` only has to wait for `needed`, and need not be remade when `needed` changes.
    pub only_waits: bool,
    /// The line that needs the file, if it is needed by a line of the Mamfile and not by an action.
    pub line: Option<Location>,
}
