//! The runs of a build, with their options, and the edits between them.

use super::references::{PLAIN_VALUES, PLAIN_VARIABLES};
use super::{BuildGenerator, Choices, LEAVES};
use crate::fuzz::genome::Gene;

impl BuildGenerator<'_> {
    pub(super) fn environment(&mut self, choices: &mut Choices) {
        if !self.build_root.is_empty() {
            self.draft.note("viewpath");
            let between = if choices.chance(15) { ":{{root}}/other" } else { "" };
            self.export(&format!("VPATH={{{{root}}}}/build{between}:{{{{root}}}}/src"));
            self.draft.create(self.build_root, "", &[]);
            self.draft.steps.push("cd build".to_owned());
        }
        if self.level_from_outside {
            self.export(&format!("MAMAKE_STRICT={}", self.draft.level));
        }
        if choices.chance(20) {
            self.draft.note("environment variable");
            self.export(&assignment(choices, "="));
        }
    }

    pub(super) fn export(&mut self, assignment: &str) {
        let step = format!("env {assignment}");
        if !self.draft.steps.contains(&step) {
            self.draft.steps.push(step);
        }
    }

    /// Each gene is an edit, if a run has preceded it, and a run.
    pub(super) fn steps(&mut self, genes: &[Gene]) {
        if genes.is_empty() {
            self.draft.steps.push("run".to_owned());
        }
        for (index, gene) in genes.iter().take(4).enumerate() {
            let mut choices = Choices::of(gene);
            let arguments = self.arguments(&mut choices);
            if index > 0 {
                self.draft.note("second run");
                self.edit(&mut choices);
            }
            self.draft.steps.push(format!("run {}", arguments.join(" ")).trim_end().to_owned());
        }
    }

    fn edit(&mut self, choices: &mut Choices) {
        let (feature, verb, files) = match choices.below(9) {
            0 => return,
            8 => return self.set_extreme_date(choices),
            1..=3 => ("touch a source", "touch", &self.sources),
            4 => ("touch a target", "touch", &self.products),
            5 | 6 => ("remove a target", "remove", &self.products),
            _ => ("remove a source", "remove", &self.sources),
        };
        let Some(file) = choices.among(files) else { return };
        self.draft.note(feature);
        // The file may never have been made, and a step cannot remove what is not there.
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
                self.draft.note(&format!("option {}", &option[..2]));
                words.push(option.to_owned());
            }
        }
        // `-N -r` prints the program's own name, which a wrapper changes.
        if choices.chance(40) && self.recursive && !words.iter().any(|word| word == "-N") {
            self.draft.note("option -r");
            words.push("-r 'pkg/*'".to_owned());
            if choices.chance(30) {
                words.extend(choices.among(&LEAVES[..self.leaf_count]).map(str::to_owned));
            }
        }
        if choices.chance(15)
            && !self.recursive
            && let Some(target) = choices.among(&self.targets)
            && (!self.has_makp_target.contains(&target) || self.draft.risks("named-target"))
        {
            self.draft.note("named target");
            words.push(target);
        }
        if choices.chance(20) {
            self.draft.note("operand");
            let operator = choices.one_of(["=", "+="]);
            words.push(assignment(choices, operator));
        }
        if choices.chance(30) {
            words.push("OK=1".to_owned());
        }
        words
    }

    fn allows(&mut self, option: &str, earlier: &[String]) -> bool {
        let is_dry = earlier.iter().any(|word| word == "-n" || word == "-N");
        match option {
            // A real parallel run has no fixed order. It is compared with a serial one instead.
            "-j2" if self.draft.terms.edition.highest_level() < 5 => false,
            "-j2" if self.draft.level >= 5 => is_dry && self.draft.risks("dry-run-headers"),
            "-c" => self.draft.terms.edition.highest_level() >= 5,
            "-i" if self.has_idle_action => self.draft.risks("ignore-status"),
            _ => true,
        }
    }
}

fn assignment(choices: &mut Choices, operator: &str) -> String {
    format!("{}{operator}{}", choices.one_of(PLAIN_VARIABLES), choices.one_of(PLAIN_VALUES))
}
