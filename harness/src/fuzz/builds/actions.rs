//! Generates `exec` and `shim` lines. The actions use only the shell's built-in commands, so they are
//! fast.

use super::{BuildGenerator, Choices, OpenScope};

impl BuildGenerator<'_> {
    pub(super) fn echo(&mut self, choices: &mut Choices) {
        let mut code = "echo".to_owned();
        loop {
            code += &format!(" {}", self.shell_word(choices));
            if !choices.chance(45) {
                break;
            }
        }
        if choices.chance(15) && self.draft.level == 0 {
            self.draft.add_feature("silent");
            code = format!("silent {code}");
        }
        self.exec(&code);
    }

    fn shell_word(&mut self, choices: &mut Choices) -> String {
        match choices.weighted([
            (10, "reference"),
            (3, "name"),
            (3, "automatic"),
            (2, "-I"),
            (1, "pattern"),
        ]) {
            // The single quotes stop the shell from changing the text, so the output shows exactly
            // what `mamake` has expanded the reference to.
            "reference" => format!("'{}'", self.reference(choices, 0)),
            "name" => {
                let name = choices.among(&self.mamfile.made).unwrap_or_default();
                choices
                    .one_of(["NAME", "x=NAME", "NAME=x", "'NAME'", "`echo NAME`", "NAME;echo"])
                    .replace("NAME", &name)
            }
            "automatic" => self.automatic(choices),
            "-I" => {
                self.draft.add_feature("-I flag");
                choices.one_of(["-Iinc", "-I.", "-I inc", "-I/inc", "-I..", "-I./inc"]).to_owned()
            }
            _ => {
                self.draft.add_feature("pattern");
                "[st]1*".to_owned()
            }
        }
    }

    pub(super) fn failing_line(&mut self, choices: &mut Choices) {
        self.draft.add_feature("failing action");
        let code = match choices.below(6) {
            0 => "exit 1",
            1 => "test -n '%{OK-}' || exit 3",
            2 => choices.one_of(["exit 42", "exit 126", "exit 127", "exit 128", "exit 255"]),
            3 if self.draft.level == 0 => {
                self.draft.add_feature("ignore prefix");
                "ignore false"
            }
            4 | 5 if self.draft.risks("killed-action") => "kill -9 $$",
            _ => "test -n '%{OK-}' || exit 2",
        };
        self.exec(code);
    }

    pub(super) fn shim(&mut self, choices: &mut Choices) {
        self.draft.add_feature("shim");
        let code = if choices.chance(80) {
            format!("echo shim {}", self.shell_word(choices))
        } else {
            String::new()
        };
        self.write(&format!("shim - {code}"));
    }

    /// Writes an `exec` line. If no rule is open, the line is wrapped in a new virtual rule.
    pub(super) fn exec(&mut self, code: &str) {
        let needs_rule = self.current_rule().is_none();
        if needs_rule {
            self.open_virtual_rule();
        }
        self.draft.add_feature("exec");
        self.write(&format!("exec - {code}"));
        if needs_rule {
            self.close();
        }
    }

    /// Adds the `exec` line that writes the target file. This happens only if the innermost open
    /// block is a rule that should write a file. Call this before writing `done`.
    pub(super) fn finish_action(&mut self) {
        if let Some(OpenScope::Rule(rule)) = self.mamfile.open.last()
            && rule.writes_file
        {
            self.exec("echo %{@} from %{^} new %{?} > %{@}");
        }
    }
}
