//! One thing that is wrong in one run.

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
    /// The run and the rule that read the file, write it later, or declare it in vain.
    pub culprit: (RunId, RuleId),
    /// In a race, the other action.
    pub rival: Option<ActionId>,
    /// The rule of this run that lacks a prerequisite, and that one, if it is a rule already.
    pub lacking: RuleId,
    pub needed: Option<RuleId>,
    /// Whether it has to wait for that one, but takes nothing from it.
    pub only_waits: bool,
    /// If it is no action that needs the file, but this line.
    pub line: Option<Location>,
}
