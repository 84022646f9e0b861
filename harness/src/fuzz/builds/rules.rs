//! Generates rule blocks, rules for source files, and `prev` lines.

use super::{BuildGenerator, Choices, OpenRule, OpenScope};

/// The `age=` settings to choose from. In a case file, `-- name age=10 --` creates a file that is
/// 10 seconds older than a file without `age`.
const AGE_SETTINGS: [&str; 4] = ["", " age=10", " age=20", " age=30"];

impl BuildGenerator<'_> {
    pub(super) fn open_rule(&mut self, choices: &mut Choices) {
        let is_virtual = choices.chance(25);
        let name = self.new_name(if is_virtual { "v" } else { "t" });
        let mut attributes = self.attributes(choices);
        if is_virtual {
            self.draft.add_feature("virtual");
            attributes += " virtual";
        }
        let preexists = choices.chance(25);
        let age = choices.one_of(AGE_SETTINGS);
        let preexists = preexists && (!is_virtual || self.draft.risks("virtual-unlink"));
        let writes_file = !choices.chance(8) && !is_virtual;
        self.has_rule_without_output |= !writes_file && !is_virtual;
        for instance in self.instances(&name) {
            if preexists {
                self.draft.create(&self.build_path(&instance), age, &["old"]);
            }
            if !is_virtual {
                self.outputs.push(self.build_path(&instance));
            }
            self.targets.push(instance);
        }
        let mut done = if choices.chance(40) { format!("done {name}") } else { "done".to_owned() };
        if choices.chance(30)
            && self.draft.level < 2
            && !attributes.is_empty()
            && (!is_virtual || !preexists)
        {
            self.draft.add_feature("attributes on done");
            done = format!("done {name}{}", std::mem::take(&mut attributes));
        }
        self.begin(OpenRule { name, writes_file, done }, &attributes);
    }

    pub(super) fn open_virtual_rule(&mut self) {
        let name = self.new_name("v");
        self.begin(OpenRule { name, writes_file: false, done: "done".to_owned() }, " virtual");
    }

    fn begin(&mut self, rule: OpenRule, attributes: &str) {
        self.draft.add_feature("make");
        self.write(&format!("make {}{attributes}", rule.name));
        self.mamfile.open.push(OpenScope::Rule(rule));
    }

    pub(super) fn close_rule(&mut self, rule: OpenRule) {
        self.write(&rule.done);
        self.mamfile.made.push(rule.name);
    }

    pub(super) fn current_rule(&mut self) -> Option<&mut OpenRule> {
        self.mamfile.open.iter_mut().rev().find_map(|scope| match scope {
            OpenScope::Rule(rule) => Some(rule),
            _ => None,
        })
    }

    /// Chooses attributes for a rule, and returns them with a space before each one.
    fn attributes(&mut self, choices: &mut Choices) -> String {
        let level = self.draft.level;
        let obsolete = choices.one_of(["archive", "joint", "generated"]);
        let offered = [
            (10, "dontcare", true),
            (8, "ignore", true),
            (10, "notrace", true),
            (6, "implicit", level < 4),
            (8, obsolete, level < 2),
        ];
        let mut attributes = String::new();
        for (percent, attribute, is_allowed) in offered {
            if choices.chance(percent) && is_allowed {
                self.draft.add_feature(attribute);
                attributes += &format!(" {attribute}");
            }
        }
        attributes
    }

    pub(super) fn source(&mut self, choices: &mut Choices) {
        let name = self.new_name("s");
        let form = choices.below(3);
        let attributes = self.attributes(choices);
        let is_optional = attributes.contains("dontcare") || attributes.contains("implicit");
        let is_missing = choices.chance(if is_optional { 50 } else { 2 });
        let is_in_build_tree = choices.chance(15);
        let age = choices.one_of(AGE_SETTINGS);
        for instance in self.instances(&name) {
            let path = if is_in_build_tree {
                self.build_path(&instance)
            } else {
                self.source_path(&instance)
            };
            if !is_missing {
                self.draft.create(&path, age, &[&instance]);
            }
            self.sources.push(path);
        }
        if is_missing {
            self.draft.add_feature("missing source");
        }
        let command = match form {
            1 => "make",
            2 if (1..=3).contains(&self.draft.level) => "prev",
            _ => "makp",
        };
        self.draft.add_feature(command);
        self.write(&format!("{command} {name}{attributes}"));
        if command == "make" {
            self.write("done");
        } else {
            self.makp_targets.extend(self.instances(&name));
        }
        self.targets.extend(self.instances(&name));
        self.mamfile.made.push(name);
    }

    pub(super) fn prev(&mut self, choices: &mut Choices) {
        let Some(name) = choices.among(&self.mamfile.made) else { return };
        let attributes = if choices.chance(20) && self.draft.level == 0 { " implicit" } else { "" };
        self.draft.add_feature("prev");
        self.write(&format!("prev {name}{attributes}"));
    }

    /// Repeats a finished rule, or refers to a rule from inside its own block. Either mistake is a
    /// warning below level 3. From level 3 on it is an error, so the generator makes it less often.
    pub(super) fn repeat_rule(&mut self, choices: &mut Choices) {
        let form = choices.below(4);
        let is_fatal = self.draft.level >= 3;
        if !choices.chance(25) && is_fatal {
            return;
        }
        let open = self.current_rule().map(|rule| rule.name.clone());
        let lines = match (form, choices.among(&self.mamfile.made), open) {
            (0, Some(name), _) => format!("make {name}\ndone"),
            (1, Some(name), _) if is_fatal || self.draft.risks("repeated-rule") => {
                format!("make {name}\n  exec - echo again\ndone")
            }
            (2, _, Some(name)) => format!("prev {name}"),
            (3, _, Some(name)) if is_fatal || self.draft.risks("rule-inside-itself") => {
                format!("make {name}\n  exec - echo inner\ndone")
            }
            _ => return,
        };
        self.draft.add_feature("repeated rule");
        lines.lines().for_each(|line| self.write(line));
    }
}
