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
#[cfg(any(target_os = "linux", target_os = "android"))]
mod watch;

use anyhow::{Result, ensure};

use super::workshop::Workshop;
use crate::support::scope::Edition;
use account::Account;
use finding::Finding;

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
    let mut findings = Vec::new();
    for run in 0..account.runs.len() {
        let survey = hazards::Survey::of(&account, run, wants_unused);
        let advice = advice::for_each(&survey, workshop.edition == Some(Edition::July2024));
        let advised = survey.hazards.iter().zip(advice);
        findings
            .extend(advised.map(|(hazard, edits)| Finding::of(&survey, hazard, edits, workshop)));
    }
    let rules = account.runs.iter().flat_map(|run| run.rules.values());
    let idle_rules = rules.filter(|rule| rule.is_generated && rule.action.is_none()).count();
    Ok(Examination { findings: finding::arranged(findings), actions, idle_rules })
}

#[cfg(any(target_os = "linux", target_os = "android"))]
fn observe(workshop: &Workshop) -> Result<Account> {
    watch::build(workshop)
}

#[cfg(not(any(target_os = "linux", target_os = "android")))]
fn observe(_: &Workshop) -> Result<Account> {
    anyhow::bail!("deps needs Linux's inotify, which this system lacks; 'mamtest races' works here")
}
