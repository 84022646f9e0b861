//! The one seam between the language and what the reference adds to it. No clause lives here.
//!
//! To read the language, take each call as doing nothing, and each answer as the plain one given below.

use std::time::SystemTime;

use super::rules::{Due, RuleId, Rules};
use crate::diagnostic::{Diagnostic, Location, Result};
use crate::system::files::Age;
use crate::system::jobs::{Ended, Launch};

/// What `waited` gets in place of a target, when the probe has succeeded.
pub const PROBE: &[u8] = b"the compiler probe";

/// An action that only has to be started.
pub type Ready = (Due, Launch);
/// The text to print, or why the rule has failed.
pub type Substitute = std::result::Result<Vec<u8>, Diagnostic>;

pub trait Observer {
    fn prerequisite_read(&mut self, rules: &Rules, rule: RuleId, prerequisite: RuleId);

    fn rule_made(&mut self, rules: &Rules, rule: RuleId, opened_at: &Location, done_at: &Location);

    /// The line `at`, in the block of `rule`, reads `file` itself.
    fn file_read(&mut self, rule: &[u8], file: &[u8], at: &Location);

    /// May put another command in the probe's place. Plainly: it does not.
    fn probe_due(&mut self, launch: &mut Launch);

    /// Returns the actions to start now. Plainly: this one.
    fn action_due(&mut self, rules: &Rules, action: Ready) -> Vec<Ready>;

    /// A line is about to wait for these actions. Returns those not started yet. Plainly: none.
    fn actions_needed(&mut self, is_needed: &dyn Fn(RuleId) -> bool) -> Vec<Ready>;

    fn action_ended(&mut self, rules: &Rules, due: &Due, ended: &Ended) -> Result<()>;

    /// The line `at` has waited for the action of `target`, or for all if that is empty.
    fn waited(&mut self, target: &[u8], at: &Location, since: SystemTime) -> Result<()>;

    /// An age that `file` is to have at least. Plainly: none.
    fn imagined_age(&self, file: &[u8]) -> Age;

    /// Lines to follow an action's header. Plainly: none.
    fn remark(&self, rules: &Rules, due: &Due) -> Vec<u8>;

    /// What a dry run prints instead of an action's `code` and header. Plainly: `None`.
    fn in_place_of(&self, rules: &Rules, rule: RuleId, code: &[u8]) -> Option<Substitute>;

    /// Whether a dry run takes a virtual rule's action to leave something new. Plainly: yes.
    fn dates_virtual_actions(&self) -> bool;

    /// Whether an action that runs answers for its target. Plainly: yes.
    fn expects_targets(&self) -> bool;
}
