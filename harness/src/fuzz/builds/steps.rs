//! Generates the steps of a case: the runs with their options, and the edits to files between the
//! runs.

use super::references::{PLAIN_VALUES, PLAIN_VARIABLES};
use super::{BuildGenerator, Choices, LEAVES};
use crate::fuzz::genome::Gene;

impl BuildGenerator<'_> {
    pub(super) fn environment(&mut self, choices: &mut Choices) {
        if !self.build_root.is_empty() {
            self.draft.add_feature("viewpath");
            let between = if choices.chance(15) { ":{{root}}/other" } else { "" };
            self.export(&format!("VPATH={{{{root}}}}/build{between}:{{{{root}}}}/src"));
            self.draft.create(self.build_root, "", &[]);
            self.draft.steps.push("cd build".to_owned());
        }
        if self.level_from_outside {
            self.export(&format!("MAMAKE_STRICT={}", self.draft.level));
        }
        if choices.chance(20) {
            self.draft.add_feature("environment variable");
            self.export(&assignment(choices, "="));
        }
    }

    pub(super) fn export(&mut self, assignment: &str) {
        let step = format!("env {assignment}");
        if !self.draft.steps.contains(&step) {
            self.draft.steps.push(step);
        }
    }

    /// Generates up to four `run` steps, one from each gene (an array of random bytes that drives the
    /// choices). Between two runs it adds an edit to a file, which the later run's gene chooses.
    pub(super) fn steps(&mut self, genes: &[Gene]) {
        if genes.is_empty() {
            self.draft.steps.push("run".to_owned());
        }
        for (index, gene) in genes.iter().take(4).enumerate() {
            let mut choices = Choices::of(gene);
            let arguments = self.arguments(&mut choices);
            if index > 0 {
                self.draft.add_feature("second run");
                self.edit(&mut choices);
            }
            self.draft.steps.push(format!("run {}", arguments.join(" ")).trim_end().to_owned());
        }
    }

    fn edit(&mut self, choices: &mut Choices) {
        let (feature, verb, files) = match choices.below(9) {
            0 => return,
            8 => return self.set_extreme_mtime(choices),
            1..=3 => ("touch a source", "touch", &self.sources),
            4 => ("touch a target", "touch", &self.outputs),
            5 | 6 => ("remove a target", "remove", &self.outputs),
            _ => ("remove a source", "remove", &self.sources),
        };
        let Some(file) = choices.among(files) else { return };
        self.draft.add_feature(feature);
        // Touch the file even before removing it. It may never have been made, and a `remove` step
        // fails on a missing file.
        self.draft.steps.push(format!("touch '{file}'"));
        if verb == "remove" {
            self.draft.steps.push(format!("remove '{file}'"));
        }
    }

    fn arguments(&mut self, choices: &mut Choices) -> Vec<String> {
        let mut words: Vec<String> = Vec::new();
        let options = [
            (25, "-k"),
            (10, "-i"),
            (10, "-n"),
            (3, "-N"),
            (8, "-F"),
            (4, "-e"),
            (4, "-G"),
            (4, "-S"),
            (2, "-c"),
            (3, "-C ."),
            (3, "-f Mamfile"),
            (8, "-j2"),
        ];
        for (percent, option) in options {
            if choices.chance(percent) && self.allows(option, &words) {
                self.draft.add_feature(&format!("option {}", &option[..2]));
                words.push(option.to_owned());
            }
        }
        // Do not combine `-r` with `-N`. Together they print the program's own name, and `--wrapper`
        // changes that name.
        if choices.chance(40) && self.recursive && !words.iter().any(|word| word == "-N") {
            self.draft.add_feature("option -r");
            words.push("-r 'pkg/*'".to_owned());
            if choices.chance(30) {
                words.extend(choices.among(&LEAVES[..self.leaf_count]).map(str::to_owned));
            }
        }
        if choices.chance(15)
            && !self.recursive
            && let Some(target) = choices.among(&self.targets)
            && (!self.makp_targets.contains(&target) || self.draft.risks("named-target"))
        {
            self.draft.add_feature("named target");
            words.push(target);
        }
        if choices.chance(20) {
            self.draft.add_feature("operand");
            let operator = choices.one_of(["=", "+="]);
            words.push(assignment(choices, operator));
        }
        if choices.chance(30) {
            words.push("OK=1".to_owned());
        }
        words
    }

    /// Whether `option` may be added to a run that already has the options `earlier`.
    fn allows(&mut self, option: &str, earlier: &[String]) -> bool {
        let is_dry = earlier.iter().any(|word| word == "-n" || word == "-N");
        match option {
            // At level 5, `-j` is allowed only in a dry run, because a real parallel run has no fixed
            // order. `graphs.rs` tests real parallel runs by comparing them with a serial build.
            "-j2" if self.draft.terms.edition.highest_level() < 5 => false,
            "-j2" if self.draft.level >= 5 => is_dry && self.draft.risks("dry-run-headers"),
            "-c" => self.draft.terms.edition.highest_level() >= 5,
            "-i" if self.has_rule_without_output => self.draft.risks("ignore-status"),
            _ => true,
        }
    }
}

fn assignment(choices: &mut Choices, operator: &str) -> String {
    format!("{}{operator}{}", choices.one_of(PLAIN_VARIABLES), choices.one_of(PLAIN_VALUES))
}
