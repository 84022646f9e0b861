//! Compares the scripts that an implementation has started with the plan of the build.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ops::Range;
use std::path::Path;

use bstr::ByteSlice;
use serde::Serialize;

use super::headers::{self, Headers, header_of};
use super::matching::squeezed;
use super::order::{self, MissedWait, Span};
use super::plan::{Plan, rule_name};
use super::planner::ExpectedBuild;
use super::server::{Identity, StartedScript};
use crate::support::{difference, stderr, text};
use crate::trees::tree_copy::{Built, TreeCopy};
use crate::trees::wrappers::{self, Postlude};

// These entries of `docs/deviations.md` show in the builds of real trees, and can be told for sure.
const PROBE_RACE: &str = "probe-race";
const SETV_TRIM: &str = "setv-trim";
const WHOLE_SECONDS: &str = "whole-seconds";

#[derive(Clone, Copy, Debug, Hash, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum DifferenceKind {
    OtherText,
    Early,
    Extra,
    Repeated,
    Missing,
}

#[derive(Debug, Serialize)]
pub struct ActionDifference {
    pub kind: DifferenceKind,
    pub rule: String,
    /// `FILE:LINE` of the rule's `make`. Of an action that no plan has, at most the folder is known.
    #[serde(rename = "place")]
    pub location: String,
    /// Continues a sentence that begins with the rule.
    pub explanation: String,
    /// Expected lines begin with `-`, and actual ones with `+`.
    pub diff: Option<String>,
    pub deviation: Option<&'static str>,
}

impl ActionDifference {
    /// The rule, with its place.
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

pub struct Judge<'a> {
    pub tree_copy: &'a TreeCopy<'a>,
    pub expected: &'a ExpectedBuild,
    pub clean: &'a Plan,
    pub scripts: &'a [StartedScript],
    pub built: &'a Built,
}

impl Judge<'_> {
    /// `postlude` is what this and earlier replays have shown about the implementation's scripts.
    pub fn differences(&self, postlude: &mut Postlude) -> Vec<ActionDifference> {
        let plan = &self.expected.plan;
        let mut spans: Vec<Option<Span>> = vec![None; plan.actions.len()];
        let mut found = self.changed_texts(postlude);
        // The rules of the trace headers that no recognised script accounts for.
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
                    found.push(self.about(plan, action, DifferenceKind::Repeated, explanation));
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
        // A failed build need not wait for anything before it ends.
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

    /// The most actions by which any run has exceeded its job count at one time.
    pub fn excess_jobs(&self) -> usize {
        let plan = &self.expected.plan;
        let mut changes: Vec<(usize, usize, isize)> = Vec::new();
        for script in self.scripts {
            if let (Identity::Planned(action), Some(ended)) = (script.identity, script.ended) {
                let run = plan.actions[action].run;
                changes.extend([(script.started, run, 1), (ended, run, -1)]);
            }
        }
        changes.sort();
        let (mut running, mut excess): (Vec<usize>, usize) = (vec![0; plan.runs.len()], 0);
        for (_, run, change) in changes {
            running[run] = running[run].saturating_add_signed(change);
            excess = excess.max(running[run].saturating_sub(plan.runs[run].slots));
        }
        excess
    }

    /// The actions that were recognised, but have further commands or other blanks.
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
                let deviation = is_untrimmed.then_some(SETV_TRIM);
                found.push(ActionDifference { deviation, ..self.other_text(action, actual) });
            }
        }
        found
    }

    /// Whether the language leaves it open if the rule for `target` is due. Its file is looked at
    /// when its `make` is read, and another action may or may not have written it by then.
    fn may_be_due(&self, target: &Path) -> bool {
        self.expected.plan.slots() > 1 && self.expected.by_products.contains(target)
    }

    /// Pairs the `missing` actions with the scripts that the plan lacks, and reports the rest.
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
            // Without headers, only a script that is traced is known to be an action.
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

    /// The scripts that have the text of an action of the clean build. If that rule is among the
    /// `missing`, it was due with another text.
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
                found.push(self.about(self.clean, action, DifferenceKind::Extra, explanation));
            }
        }
        found
    }

    /// The actions that no plan has. Their headers name them, and their scripts show their text.
    fn extra(&self, unknown: &[&StartedScript], mut announced: Headers) -> Vec<ActionDifference> {
        // The reference's own surplus is that of empty actions, and the output of real ones.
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
                location: script.map_or(String::new(), |script| self.shown(&script.folder)),
                explanation: "was started, but the reference starts no such action".to_owned(),
                diff: code.map(|code| self.diff(b"", code)),
                deviation: None,
            });
        };
        for rule in &rules {
            // An action's text nearly always names its target.
            let own = scripts.iter().position(|script| script.text.contains_str(rule));
            let own = own.or((!scripts.is_empty()).then_some(0));
            let script = own.map(|index| *scripts.remove(index));
            if !plan.runs.iter().any(|run| self.may_be_due(&headers::target_in(run, rule))) {
                report(text::one_line(rule), script);
            }
        }
        for script in scripts {
            report("an action without a trace header".to_owned(), Some(script));
        }
        found
    }

    /// After a failure all later actions are missing, so only the first is reported.
    fn missing(&self, actions: &[usize]) -> Vec<ActionDifference> {
        let plan = &self.expected.plan;
        let describe = |action: usize, explanation: String| {
            self.about(plan, action, DifferenceKind::Missing, explanation)
        };
        const NEVER_STARTED: &str = "is due, but was never started through SHELL";
        let may_seem_fresh =
            |action: usize| self.built.succeeded() && self.expected.just_written.contains(&action);
        let (skipped, others): (Vec<usize>, Vec<usize>) =
            actions.iter().partition(|&&action| may_seem_fresh(action));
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
            all => found.extend(all.iter().map(|&one| describe(one, NEVER_STARTED.to_owned()))),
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
        let deviation = wait.is_for_probe.then_some(PROBE_RACE);
        ActionDifference {
            deviation,
            ..self.about(plan, action, DifferenceKind::Early, explanation)
        }
    }

    fn other_text(&self, action: usize, actual: &[u8]) -> ActionDifference {
        let plan = &self.expected.plan;
        let diff = Some(self.diff(&plan.actions[action].code, actual));
        let explanation = "has another text than under the reference".to_owned();
        ActionDifference {
            diff,
            ..self.about(plan, action, DifferenceKind::OtherText, explanation)
        }
    }

    fn about(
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

    fn shown(&self, path: &Path) -> String {
        self.tree_copy.relative(&text::path(path))
    }

    /// Only the lines that differ. Paths are shown from the top of the tree, as `TREE/...`.
    fn diff(&self, expected: &[u8], actual: &[u8]) -> String {
        let root = self.tree_copy.root.as_os_str().as_encoded_bytes();
        let [expected, actual] = [expected, actual].map(|code| match code.trim_ascii() {
            [] => Vec::new(),
            code => [code.replace(root, "TREE").as_slice(), b"\n"].concat(),
        });
        // If words differ, lines that differ only in their blanks would hide them.
        let [(expected_words, _), (actual_words, _)] = [squeezed(&expected), squeezed(&actual)];
        if expected_words != actual_words {
            return difference::changed_words(&expected_words, &actual_words);
        }
        difference::changed_words(&expected, &actual)
    }
}

/// `part` of `text`, with the blanks that follow it on its last line.
fn to_end_of_line(text: &[u8], part: Range<usize>) -> &[u8] {
    let blanks = text[part.end..].iter().take_while(|&&byte| byte != b'\n').count();
    &text[part.start..part.end + blanks]
}

fn is_unknown_action(script: &StartedScript) -> bool {
    !script.has_started_run && wrappers::looks_like_action(&script.text)
}

/// How many words `code` and `script` have in common, less those that only one of them has.
fn similarity(code: &[u8], script: &[u8]) -> isize {
    let [expected, actual]: [HashSet<&[u8]>; 2] = [code, wrappers::without_prelude(script)]
        .map(|text| text.fields_with(char::is_whitespace).collect());
    let common = expected.intersection(&actual).count();
    2 * common as isize - expected.symmetric_difference(&actual).count() as isize
}
