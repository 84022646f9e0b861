//! Holds what the actions of one serial build read and write against what is declared.
//! See `docs/trees.md`.
//!
//! ```text
//! watch -> account -> hazards -> advice
//! ```

pub mod accepted;
mod account;
mod advice;
pub mod finding;
mod folders;
mod hazards;
mod hosts;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod watch;

use anyhow::{Result, ensure};

use super::workshop::Workshop;
use crate::support::scope::Edition;
use account::Account;
use finding::Finding;
use hazards::Survey;

pub struct Examination {
    /// The gravest first.
    pub findings: Vec<Finding>,
    pub actions: usize,
    /// Rules whose actions were not due, so that nothing is known of them.
    pub idle_rules: usize,
}

pub fn examine(workshop: &Workshop, wants_unused: bool) -> Result<Examination> {
    let account = observe(workshop)?;
    let actions = account.actions.len();
    ensure!(
        actions > 0,
        "the build ran no action, so there is nothing to check: clean the tree first"
    );
    let surveys: Vec<Survey> =
        (0..account.runs.len()).map(|run| Survey::of(&account, run, wants_unused)).collect();
    let advice = advice::for_all(&surveys, workshop.edition == Some(Edition::July2024));
    let hazards =
        surveys.iter().flat_map(|survey| survey.hazards.iter().map(move |hazard| (survey, hazard)));
    let findings = hazards
        .zip(advice)
        .map(|((survey, hazard), edits)| Finding::of(survey, hazard, edits, workshop));
    let rules = account.runs.iter().flat_map(|run| run.rules.values());
    let idle_rules = rules.filter(|rule| rule.is_generated && rule.action.is_none()).count();
    Ok(Examination { findings: finding::arranged(findings.collect()), actions, idle_rules })
}

#[cfg(any(target_os = "linux", target_os = "android"))]
fn observe(workshop: &Workshop) -> Result<Account> {
    watch::build(workshop)
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn observe(_: &Workshop) -> Result<Account> {
    anyhow::bail!("deps needs Linux's inotify, which this system lacks; 'mamtest races' works here")
}
