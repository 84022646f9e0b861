//! Translates a case's files, steps and expectations into calls of the shell functions in
//! `harness/bundle`.

use anyhow::Result;
use bstr::ByteSlice;
use signal_hook::low_level::signal_name;

use super::words::{self, Purpose, ascii, template_word, text_commands, word};
use crate::conformance::case::template::Piece;
use crate::conformance::case::{
    Case, Expectation, ExpectedStatus, FileName, Program, RunStep, StepKind,
};
use crate::conformance::profile::Profile;
use crate::support::process::End;
use crate::support::text;

struct Script {
    lines: Vec<String>,
    judges_actions: bool,
}

/// Returns the shell function `steps`, which creates the files of `case` and runs its steps.
pub fn steps(case: &Case, profile: &Profile) -> Result<String> {
    let mut script = Script { lines: Vec::new(), judges_actions: profile.trace_headers };
    for (name, value) in &profile.environment {
        script.lines.push(format!("set_variable {}", word(format!("{name}={value}").as_bytes())));
    }
    script.lay_out(case);
    for step in &case.steps {
        script.step(&step.kind)?;
    }
    Ok(format!("steps() {{\n\t{}\n}}\n", script.lines.join("\n\t")))
}

/// Returns `name` as a shell word, normalized as `find` prints it: without `.` parts or a trailing `/`.
fn name(name: &FileName) -> String {
    let parts = name.bytes().split_str("/").filter(|part| !matches!(*part, b"" | b"."));
    let path = bstr::join("/", parts);
    word(if path.is_empty() { b"." } else { &path })
}

fn names(all: &[FileName]) -> String {
    Vec::from_iter(all.iter().map(name)).join(" ")
}

impl Script {
    fn lay_out(&mut self, case: &Case) {
        for file in &case.files {
            let command = if file.name.is_folder() { "folder" } else { "file" };
            self.lines.push(format!("{command} {}", name(&file.name)));
            if !file.name.is_folder() {
                self.lines.extend(text_commands(file.content.pieces(), Purpose::Content));
            }
        }
        self.lines.push("laid_out".to_owned());
        for file in &case.files {
            let (seconds, nanoseconds) = file.mtime.offset();
            if seconds != 0 || nanoseconds != 0 {
                self.lines.push(format!("age {} {seconds} {nanoseconds}", name(&file.name)));
            }
            if let Some(mode) = file.mode {
                self.lines.push(format!("mode {mode:o} {}", name(&file.name)));
            }
        }
    }

    fn step(&mut self, step: &StepKind) -> Result<()> {
        let line = match step {
            StepKind::Run(run) => return self.run(run),
            StepKind::SetVariable { name, value } => {
                format!("set_variable {}={}", word(name), template_word(value))
            }
            StepKind::UnsetVariables(all) => format!(
                "unset_variables {}",
                Vec::from_iter(all.iter().map(|one| word(one))).join(" ")
            ),
            StepKind::ChangeFolder(folder) => format!("change_folder {}", name(folder)),
            StepKind::Touch(all) => format!("touch_files {} || return", names(all)),
            StepKind::Remove(all) => format!("remove {} || return", names(all)),
            StepKind::Copy { from, to } => format!("copy {} {} || return", name(from), name(to)),
            StepKind::Write { file, .. } => format!("write {} || return", name(file)),
        };
        self.lines.push(line);
        if let StepKind::Write { content, .. } = step {
            self.lines.extend(text_commands(content.pieces(), Purpose::Content));
        }
        Ok(())
    }

    fn run(&mut self, run: &RunStep) -> Result<()> {
        if let Some(sent) = &run.interruption {
            let signal = signal_name(sent.signal).unwrap_or_default().trim_start_matches("SIG");
            let whom = if sent.whole_group { "group" } else { "process" };
            self.lines.push(format!("send {signal} {whom} {}", name(&sent.cue)));
        }
        let command = match &run.program {
            Program::Implementation(arguments) => {
                [vec!["run".to_owned()], words::arguments(arguments)?].concat().join(" ")
            }
            Program::Shell(code) => format!("shell {}", template_word(code)),
        };
        self.lines.push(format!("{command} || return"));
        for (index, expected) in run.alternatives.iter().enumerate() {
            if index > 0 {
                self.lines.push("or_else".to_owned());
            }
            self.output(expected);
            self.files(expected);
        }
        self.lines.push("judged || return".to_owned());
        Ok(())
    }

    fn check(&mut self, command: &str) {
        self.lines.push(format!("\t{command}"));
    }

    fn check_text(&mut self, expected: &[Piece], command: &str) {
        let commands = [
            vec!["expect".to_owned()],
            text_commands(expected, Purpose::Pattern),
            vec![command.to_owned()],
        ];
        self.check(&commands.concat().join("; "));
    }

    fn check_list<'a>(&mut self, expected: impl Iterator<Item = &'a [u8]>, command: &str) {
        self.check_text(
            &[Piece::Text(bstr::concat(expected.flat_map(|name| [name, b"\n"])))],
            command,
        );
    }

    /// Adds the checks of the status and the output, in the same order as in `conformance/judge.rs`.
    /// The order affects which mismatches are recorded for a failing step. A known failure is
    /// recognized only if those mismatches equal the ones that the profile has stored.
    fn output(&mut self, expected: &Expectation) {
        let statuses = expected.statuses.iter().map(|status| match *status {
            ExpectedStatus::Exactly(status) => status.to_string(),
            ExpectedStatus::Error => "error".to_owned(),
            ExpectedStatus::Signal(signal) => word(End::Signal(signal).to_string().as_bytes()),
        });
        let statuses = Vec::from_iter(statuses).join(" ");
        self.check(&format!("status_is {}", if statuses.is_empty() { "0" } else { &statuses }));
        let order = if expected.any_order { "any-order" } else { "in-order" };
        if !expected.any_stdout {
            self.check_text(expected.stdout.pieces(), &format!("stdout_is {order}"));
        }
        if self.judges_actions
            && let Some(actions) = &expected.actions
        {
            self.check_list(actions.iter().map(Vec::as_slice), &format!("actions_are {order}"));
        }
        if expected.quiet {
            self.check("is_quiet");
        }
        for _ in &expected.diagnostics {
            self.check("has_diagnostic");
        }
        for (command, texts) in
            [("stderr_has", &expected.in_stderr), ("stderr_lacks", &expected.not_in_stderr)]
        {
            for text in texts {
                self.check_text(text.pieces(), &format!("{command} {}", words::shown_word(text)));
            }
        }
    }

    fn files(&mut self, expected: &Expectation) {
        let with_subject = |file: &FileName| {
            let shown = word(ascii(&text::one_line(file.bytes())).as_bytes());
            if shown == name(file) { shown } else { format!("{} {shown}", name(file)) }
        };
        for (file, content) in &expected.contents {
            self.check_text(content.pieces(), &format!("file_is {}", with_subject(file)));
        }
        for file in &expected.present {
            self.check(&format!("exists {}", with_subject(file)));
        }
        for file in &expected.absent {
            self.check(&format!("is_absent {}", with_subject(file)));
        }
        if let Some(files) = &expected.new_files {
            self.check_list(files.iter().map(FileName::bytes), "new_files_are");
        }
        if expected.no_leftovers {
            self.check("no_leftovers");
        }
    }
}
