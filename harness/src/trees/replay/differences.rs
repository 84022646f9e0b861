//! Compares the scripts that an implementation has started with the plan of the build. The plan lists
//! the actions that the reference finds due, and the waits between them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;
use std::path::Path;

use bstr::ByteSlice;
use serde::Serialize;

use super::headers::{self, Headers, header_of};
use super::matching::normalise_blanks;
use super::order::{self, MissedWait, Span};
use super::plan::{Plan, rule_name};
use super::planner::ExpectedBuild;
use super::server::{Identity, StartedScript};
use crate::support::{difference, stderr, text};
use crate::trees::tree_copy::{Built, TreeCopy};
use crate::trees::wrappers::{self, Postlude};

// These are the deviations in `docs/deviations.md` that occur in builds of real trees and that a
// replay can identify reliably.
const PROBE_RACE: &str = "probe-race";
const SETV_TRIM: &str = "setv-trim";
const WHOLE_SECONDS: &str = "whole-seconds";

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum DifferenceKind {
    /// The action's code differs from the code under the reference.
    OtherText,
    /// The action started before the end of an action that it must wait for. This kind is also used
    /// for an action that was still running when the build ended.
    Early,
    /// The action was started although it is not due.
    Extra,
    /// The action was started more than once.
    Repeated,
    /// The action is due, but was never started.
    Missing,
}

#[derive(Debug, Serialize)]
pub struct ActionDifference {
    pub kind: DifferenceKind,
    pub rule: String,
    /// The `FILE:LINE` of the rule's `make` line. For an action that is in no plan, this is the
    /// folder of its script, or empty if that is unknown too.
    #[serde(rename = "place")]
    pub location: String,
    /// The description of the difference, as a phrase that follows the rule's name in a sentence.
    pub explanation: String,
    /// A diff of the action's code, in which expected lines begin with `-` and actual lines with `+`.
    pub diff: Option<String>,
    /// The name of the documented deviation that explains the difference, if there is one.
    pub deviation: Option<&'static str>,
}

impl ActionDifference {
    /// Returns the rule's name, followed by its location if that is known.
    pub fn subject(&self) -> String {
        if self.location.is_empty() {
            return self.rule.clone();
        }
        format!("{} ({})", self.rule, self.location)
    }

    pub fn sentence(&self) -> String {
        format!("{} {}", self.subject(), self.explanation)
    }
}

/// Compares the scripts of one finished replay with the build that was expected.
pub struct Judge<'a> {
    pub tree_copy: &'a TreeCopy<'a>,
    pub expected: &'a ExpectedBuild,
    /// The plan of the clean build. A script that is `Identity::NotDue` holds the index of an action
    /// in this plan.
    pub clean: &'a Plan,
    pub scripts: &'a [StartedScript],
    pub built: &'a Built,
}

impl Judge<'_> {
    /// Returns all differences between the replay and the plan. `postlude` holds the commands that
    /// the implementation is known to append to its actions, and is updated from this replay.
    pub fn differences(&self, postlude: &mut Postlude) -> Vec<ActionDifference> {
        let plan = &self.expected.plan;
        let mut spans: Vec<Option<Span>> = vec![None; plan.actions.len()];
        let mut found = self.changed_texts(postlude);
        // A trace header is the line in the build's output that names a rule before its action runs.
        // Start with all the headers. The loop removes the header of each recognised script, so only
        // the headers of unrecognised actions remain.
        let mut announced = Headers::of(&stderr::traced_rules(&self.built.output()));
        for script in self.scripts {
            let (plan, action) = match script.identity {
                Identity::Planned(action) => {
                    let ended = script.ended.unwrap_or(usize::MAX);
                    spans[action] = Some(Span { started: script.started, ended });
                    (plan, action)
                }
                Identity::Repeated(action) => {
                    let explanation = "was started more than once".to_owned();
                    found.push(self.difference_for(
                        plan,
                        action,
                        DifferenceKind::Repeated,
                        explanation,
                    ));
                    (plan, action)
                }
                Identity::NotDue(action) => (self.clean, action),
                Identity::Unknown => continue,
            };
            announced.take(&header_of(plan, action));
        }
        let missing: Vec<usize> = (0..plan.actions.len())
            .filter(|&action| spans[action].is_none() && !plan.actions[action].is_empty())
            .collect();
        found.extend(self.unmatched(missing, announced));
        let lookalikes = self.expected.matcher.lookalikes(plan);
        let missed = order::missed_waits(plan, spans, &lookalikes);
        // A build that fails is allowed to end while actions are still running. So report an early
        // end of the build (`miss.action` is `None`) only if the build has succeeded.
        let missed = missed.iter().filter(|miss| miss.action.is_some() || self.built.succeeded());
        found.extend(missed.map(|miss| self.early(miss)));
        found.sort_by_key(|difference| (difference.deviation, difference.kind));
        found
    }

    /// The number of scripts that were recognised as actions, without the compiler probes.
    pub fn action_count(&self) -> usize {
        let plan = &self.expected.plan;
        let actions = self.scripts.iter().filter_map(|script| match script.identity {
            Identity::Planned(action) | Identity::Repeated(action) => Some(&plan.actions[action]),
            Identity::NotDue(action) => Some(&self.clean.actions[action]),
            Identity::Unknown => None,
        });
        actions.filter(|action| !action.is_probe()).count()
    }

    /// Returns the largest amount by which the number of simultaneous actions in any run exceeded that
    /// run's job count.
    pub fn excess_jobs(&self) -> usize {
        let plan = &self.expected.plan;
        // Each entry is the start or the end of an action. It holds the position in the order of
        // events, the index of the action's run, and 1 for a start or -1 for an end.
        let mut changes: Vec<(usize, usize, isize)> = Vec::new();
        for script in self.scripts {
            if let (Identity::Planned(action), Some(ended)) = (script.identity, script.ended) {
                let run = plan.actions[action].run;
                changes.extend([(script.started, run, 1), (ended, run, -1)]);
            }
        }
        changes.sort();
        let mut running: Vec<usize> = vec![0; plan.runs.len()];
        let mut excess: usize = 0;
        for (_, run, change) in changes {
            running[run] = running[run].saturating_add_signed(change);
            excess = excess.max(running[run].saturating_sub(plan.runs[run].slots));
        }
        excess
    }

    /// Reports each script that matches a planned action, but has extra commands or differs from the
    /// action's code in its spaces and tabs.
    fn changed_texts(&self, postlude: &mut Postlude) -> Vec<ActionDifference> {
        let plan = &self.expected.plan;
        let mut planned: Vec<(usize, &StartedScript, HashSet<Vec<u8>>)> = Vec::new();
        for script in self.scripts {
            if let Identity::Planned(action) = script.identity
                && !plan.actions[action].is_probe()
            {
                let names = wrappers::command_names(&script.text[script.code.end..]);
                planned.push((action, script, names));
            }
        }
        let in_background =
            planned.iter().filter(|(action, ..)| plan.actions[*action].is_background);
        postlude.learn(planned.iter().map(|(_, _, names)| names));
        postlude.learn(in_background.map(|(_, _, names)| names));

        let mut found: Vec<ActionDifference> = Vec::new();
        for (action, script, names) in planned {
            let code = plan.actions[action].code.trim_ascii_start();
            let expected = to_end_of_line(code, 0..code.trim_ascii_end().len());
            let actual = to_end_of_line(&script.text, script.code.clone());
            let prelude = &script.text[..script.code.start];
            if wrappers::has_traced_commands(prelude) || !postlude.explains(&names) {
                found.push(self.other_text(action, wrappers::without_prelude(&script.text)));
            } else if actual != expected {
                let is_untrimmed = plan.trimmed.explain(expected, actual);
                let deviation = if is_untrimmed { Some(SETV_TRIM) } else { None };
                found.push(ActionDifference { deviation, ..self.other_text(action, actual) });
            }
        }
        found
    }

    /// Whether the rule for `target` may legitimately be either due or up to date. That happens in a
    /// parallel build if another action also writes the file. The file's mtime is read at the rule's
    /// `make` line, and the other action may or may not have written the file by then.
    fn may_be_due(&self, target: &Path) -> bool {
        self.expected.plan.slots() > 1 && self.expected.side_outputs.contains(target)
    }

    /// Pairs each of the `missing` actions with a similar unrecognised script, and reports the pair
    /// as an action with different code. A script without a partner is reported as extra, and an
    /// action without a partner as missing. `announced` holds the rules that the build's output names
    /// as started, but for which no script was recognised.
    fn unmatched(&self, missing: Vec<usize>, mut announced: Headers) -> Vec<ActionDifference> {
        let plan = &self.expected.plan;
        let mut found: Vec<ActionDifference> = Vec::new();
        let mut missing: BTreeSet<usize> = missing.into_iter().collect();
        found.extend(self.not_due(&mut missing));

        let mut unknown: Vec<&StartedScript> = self.scripts.iter().collect();
        unknown.retain(|script| script.identity == Identity::Unknown);
        let prints_headers = !stderr::traced_rules(&self.built.output()).is_empty();
        let mut never_started: Vec<usize> = Vec::new();
        for action in missing {
            // Look for the script that ran in place of this action, among the unrecognised scripts in
            // the action's folder. If the build's output names the rule in a trace header, the action
            // did start, so any of them may be the one. If the implementation prints no headers at
            // all, consider only the scripts that turn on `set -x`, as actions do.
            let is_announced = announced.take(&header_of(plan, action));
            let candidates = unknown.iter().enumerate().filter(|(_, script)| {
                (is_announced || !prints_headers && is_unknown_action(script))
                    && script.folder == *plan.folder_of(action)
            });
            let code = &plan.actions[action].code;
            match candidates.max_by_key(|(_, script)| similarity(code, &script.text)) {
                Some((index, script)) => {
                    found.push(self.other_text(action, wrappers::without_prelude(&script.text)));
                    unknown.remove(index);
                }
                None => never_started.push(action),
            }
        }
        found.extend(self.extra(&unknown, announced));
        found.extend(self.missing(&never_started));
        found
    }

    /// Reports the scripts of a rebuild that match no due action, but do match an action of the clean
    /// build. `missing` holds the due actions that no script has matched. If one of them is for the same
    /// rule as the script, it is reported as run with different code, and is removed from `missing`.
    /// Otherwise the script is reported as an extra action, unless `may_be_due` excuses it.
    fn not_due(&self, missing: &mut BTreeSet<usize>) -> Vec<ActionDifference> {
        let plan = &self.expected.plan;
        let rule_of = |plan: &Plan, action: usize| {
            (plan.folder_of(action).clone(), plan.actions[action].target.clone())
        };
        let mut missing_rules: BTreeMap<_, usize> =
            missing.iter().map(|&action| (rule_of(plan, action), action)).collect();
        let mut found: Vec<ActionDifference> = Vec::new();
        for script in self.scripts {
            let Identity::NotDue(action) = script.identity else { continue };
            if let Some(due) = missing_rules.remove(&rule_of(self.clean, action)) {
                missing.remove(&due);
                found.push(self.other_text(due, &self.clean.actions[action].code));
            } else if !self.may_be_due(&self.clean.target_of(action)) {
                let explanation = "was started, but is not due".to_owned();
                found.push(self.difference_for(
                    self.clean,
                    action,
                    DifferenceKind::Extra,
                    explanation,
                ));
            }
        }
        found
    }

    /// Reports the actions that the implementation has started, but the reference would not. Their
    /// names come from `announced`, the rules that the build's output names but no script has
    /// matched. Their code comes from `unknown`, the unrecognised scripts.
    fn extra(&self, unknown: &[&StartedScript], mut announced: Headers) -> Vec<ActionDifference> {
        // The reference also prints some trace headers (lines that name a rule) for which it starts
        // no script that we recognise. Such a header belongs to an action without code, or is part of
        // the output of an action that really ran. These headers are no sign of an extra action, so
        // remove them from `announced`.
        let mut expected = Headers::of(&self.expected.headers);
        let plan = &self.expected.plan;
        for action in (0..plan.actions.len()).filter(|&action| !plan.actions[action].is_empty()) {
            expected.take(&header_of(plan, action));
        }
        for rule in expected.into_rules() {
            announced.take(&rule);
        }
        let rules = announced.into_rules();
        let mut scripts: Vec<&&StartedScript> =
            unknown.iter().filter(|script| is_unknown_action(script)).collect();
        let mut found: Vec<ActionDifference> = Vec::new();
        let mut report = |rule: String, script: Option<&StartedScript>| {
            let code = script.map(|script| wrappers::without_prelude(&script.text));
            found.push(ActionDifference {
                kind: DifferenceKind::Extra,
                rule: self.tree_copy.relative(&rule),
                location: script.map_or(String::new(), |script| self.display_path(&script.folder)),
                explanation: "was started, but the reference starts no such action".to_owned(),
                diff: code.map(|code| self.diff(b"", code)),
                deviation: None,
            });
        };
        for rule in &rules {
            // An action's code nearly always contains the name of its target, so prefer a script that
            // does. Otherwise take the first script that is left.
            let position = scripts.iter().position(|script| script.text.contains_str(rule));
            let script = if scripts.is_empty() {
                None
            } else {
                Some(*scripts.remove(position.unwrap_or(0)))
            };
            if !plan.runs.iter().any(|run| self.may_be_due(&headers::target_in(run, rule))) {
                report(text::one_line(rule), script);
            }
        }
        for script in scripts {
            report("an action without a trace header".to_owned(), Some(script));
        }
        found
    }

    /// Reports `actions` as due but never started. A failed build starts none of its remaining
    /// actions. So if the build has failed, only the first is reported, with a count of the others.
    fn missing(&self, actions: &[usize]) -> Vec<ActionDifference> {
        let plan = &self.expected.plan;
        let describe = |action: usize, explanation: String| {
            self.difference_for(plan, action, DifferenceKind::Missing, explanation)
        };
        const NEVER_STARTED: &str = "is due, but was never started through SHELL";
        let may_seem_up_to_date =
            |action: usize| self.built.succeeded() && self.expected.just_written.contains(&action);
        let (skipped, others): (Vec<usize>, Vec<usize>) =
            actions.iter().partition(|&&action| may_seem_up_to_date(action));
        let mut found: Vec<ActionDifference> = Vec::new();
        for action in skipped {
            let difference = describe(action, NEVER_STARTED.to_owned());
            found.push(ActionDifference { deviation: Some(WHOLE_SECONDS), ..difference });
        }
        match others.as_slice() {
            [first, later @ ..] if !later.is_empty() && !self.built.succeeded() => {
                let later = text::counted(later.len(), "later action");
                found.push(describe(*first, format!("{NEVER_STARTED}, like {later}")));
            }
            all => {
                found.extend(all.iter().map(|&action| describe(action, NEVER_STARTED.to_owned())))
            }
        }
        found
    }

    fn early(&self, miss: &MissedWait) -> ActionDifference {
        let plan = &self.expected.plan;
        let wait = &plan.waits[miss.wait];
        let awaited = &plan.actions[wait.action];
        let reason = if awaited.is_background {
            format!("{} waits for it", wait.location)
        } else {
            "it runs in the foreground".to_owned()
        };
        let (action, explanation) = match miss.action {
            Some(action) => {
                let name = rule_name(&awaited.target);
                (action, format!("started before {name} had ended, although {reason}"))
            }
            None => (wait.action, format!("had not ended when the build did, although {reason}")),
        };
        let deviation = if wait.is_for_probe { Some(PROBE_RACE) } else { None };
        ActionDifference {
            deviation,
            ..self.difference_for(plan, action, DifferenceKind::Early, explanation)
        }
    }

    fn other_text(&self, action: usize, actual: &[u8]) -> ActionDifference {
        let plan = &self.expected.plan;
        let diff = Some(self.diff(&plan.actions[action].code, actual));
        let explanation = "has another text than under the reference".to_owned();
        ActionDifference {
            diff,
            ..self.difference_for(plan, action, DifferenceKind::OtherText, explanation)
        }
    }

    /// Creates a report of a difference in one action of `plan`. Its fields `diff` and `deviation`
    /// are `None`.
    fn difference_for(
        &self,
        plan: &Plan,
        action: usize,
        kind: DifferenceKind,
        explanation: String,
    ) -> ActionDifference {
        let action = &plan.actions[action];
        ActionDifference {
            kind,
            rule: self.tree_copy.relative(&rule_name(&action.target)),
            location: self.tree_copy.relative(&action.location),
            explanation: self.tree_copy.relative(&explanation),
            diff: None,
            deviation: None,
        }
    }

    fn display_path(&self, path: &Path) -> String {
        self.tree_copy.relative(&text::path(path))
    }

    /// Returns a diff that has only the lines that differ. The root of the copy is shown as `TREE`.
    fn diff(&self, expected: &[u8], actual: &[u8]) -> String {
        let root = self.tree_copy.root.as_os_str().as_encoded_bytes();
        let [expected, actual] = [expected, actual].map(|code| match code.trim_ascii() {
            [] => Vec::new(),
            code => [code.replace(root, "TREE").as_slice(), b"\n"].concat(),
        });
        // If any words differ, ignore the blanks. Lines that differ only in their blanks would
        // otherwise bury the important difference.
        let (expected_words, _) = normalise_blanks(&expected);
        let (actual_words, _) = normalise_blanks(&actual);
        if expected_words != actual_words {
            return difference::changed_words(&expected_words, &actual_words);
        }
        difference::changed_words(&expected, &actual)
    }
}

/// Returns the range `part` of `text`, extended to the end of its last line to include trailing
/// blanks.
fn to_end_of_line(text: &[u8], part: Range<usize>) -> &[u8] {
    let blanks = text[part.end..].iter().take_while(|&&byte| byte != b'\n').count();
    &text[part.start..part.end + blanks]
}

fn is_unknown_action(script: &StartedScript) -> bool {
    !script.has_started_run && wrappers::looks_like_action(&script.text)
}

/// Scores how similar `script` is to `code`. Each distinct word that both contain adds 2, and each
/// word that only one contains subtracts 1.
fn similarity(code: &[u8], script: &[u8]) -> isize {
    let [expected, actual]: [HashSet<&[u8]>; 2] = [code, wrappers::without_prelude(script)]
        .map(|text| text.fields_with(char::is_whitespace).collect());
    let common = expected.intersection(&actual).count();
    2 * common as isize - expected.symmetric_difference(&actual).count() as isize
}
