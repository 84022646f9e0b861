//! `exec` and `shim`. Actions use only the shell's built-in commands, which keeps them quick.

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
            self.draft.note("silent");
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
            // In quotes, all that is left of a reference shows.
            "reference" => format!("'{}'", self.reference(choices, 0)),
            "name" => {
                let name = choices.among(&self.folder.made).unwrap_or_default();
                choices
                    .one_of(["NAME", "x=NAME", "NAME=x", "'NAME'", "`echo NAME`", "NAME;echo"])
                    .replace("NAME", &name)
            }
            "automatic" => self.automatic(choices),
            "-I" => {
                self.draft.note("-I flag");
                choices.one_of(["-Iinc", "-I.", "-I inc", "-I/inc", "-I..", "-I./inc"]).to_owned()
            }
            _ => {
                self.draft.note("pattern");
                "[st]1*".to_owned()
            }
        }
    }

    pub(super) fn failing_line(&mut self, choices: &mut Choices) {
        self.draft.note("failing action");
        let code = match choices.below(6) {
            0 => "exit 1",
            1 => "test -n '%{OK-}' || exit 3",
            2 => choices.one_of(["exit 42", "exit 126", "exit 127", "exit 128", "exit 255"]),
            3 if self.draft.level == 0 => {
                self.draft.note("ignore prefix");
                "ignore false"
            }
            4 | 5 if self.draft.risks("killed-action") => "kill -9 $$",
            _ => "test -n '%{OK-}' || exit 2",
        };
        self.exec(code);
    }

    pub(super) fn shim(&mut self, choices: &mut Choices) {
        self.draft.note("shim");
        let code = if choices.chance(80) {
            format!("echo shim {}", self.shell_word(choices))
        } else {
            String::new()
        };
        self.write(&format!("shim - {code}"));
    }

    /// Outside any rule, the line gets one of its own.
    pub(super) fn exec(&mut self, code: &str) {
        let needs_rule = self.current_rule().is_none();
        if needs_rule {
            self.open_virtual_rule();
        }
        self.draft.note("exec");
        self.write(&format!("exec - {code}"));
        if needs_rule {
            self.close();
        }
    }

    /// Before a `done`, adds the line that writes the target.
    pub(super) fn finish_action(&mut self) {
        if let Some(OpenScope::Rule(rule)) = self.folder.open.last()
            && rule.writes_file
        {
            self.exec("echo %{@} from %{^} new %{?} > %{@}");
        }
    }
}
