//! Parses the steps of a case, which run a program or change files, variables or the working folder.

use anyhow::{Context, Result, bail, ensure};
use bstr::ByteSlice;

use super::expectation::Expectation;
use super::files::{FileName, at_least_one, name, name_and_text, names, words};
use super::template::Template;
use crate::support::process::signal_named;

#[derive(Debug)]
pub struct Step {
    pub line: usize,
    pub kind: StepKind,
}

#[derive(Debug)]
pub enum StepKind {
    Run(RunStep),
    SetVariable { name: Vec<u8>, value: Template },
    UnsetVariables(Vec<Vec<u8>>),
    ChangeFolder(FileName),
    Touch(Vec<FileName>),
    Remove(Vec<FileName>),
    Write { file: FileName, content: Template },
    Copy { from: FileName, to: FileName },
}

#[derive(Debug)]
pub struct RunStep {
    pub program: Program,
    pub interruption: Option<Interruption>,
    /// The acceptable results, separated by `or` lines in the case file. The list is never empty. The
    /// step passes if it matches any of them.
    pub alternatives: Vec<Expectation>,
}

#[derive(Debug)]
pub enum Program {
    /// The step runs the implementation with these arguments.
    Implementation(Template),
    /// The step runs this code with `/bin/sh`.
    Shell(Template),
}

/// A signal that the harness sends to the program, or to its process group, while it runs.
#[derive(Debug)]
pub struct Interruption {
    pub signal: i32,
    pub whole_group: bool,
    /// The signal is sent as soon as this file exists.
    pub cue: FileName,
}

pub fn parse_step(keyword: &[u8], text: &[u8]) -> Result<StepKind> {
    let run = |program: Program| {
        StepKind::Run(RunStep {
            program,
            interruption: None,
            alternatives: vec![Expectation::default()],
        })
    };
    Ok(match keyword {
        b"run" => {
            words(text)?;
            run(Program::Implementation(Template::parse(text)?))
        }
        b"shell" => run(Program::Shell(without_nul(text)?)),
        b"env" => {
            without_nul(text)?;
            let assignment = text.split_once_str("=").filter(|(name, _)| !name.is_empty());
            let (name, value) = assignment.context("'env' needs NAME=VALUE")?;
            ensure!(
                name.find_byteset("'\" ").is_none(),
                "'env' takes one NAME=VALUE, without quotes"
            );
            StepKind::SetVariable { name: name.to_vec(), value: Template::parse(value)? }
        }
        b"unset" => StepKind::UnsetVariables(at_least_one(words(text)?)?),
        b"touch" => StepKind::Touch(at_least_one(names(text)?)?),
        b"remove" => StepKind::Remove(at_least_one(names(text)?)?),
        b"cd" => match &names(text)?[..] {
            [folder] => StepKind::ChangeFolder(folder.clone()),
            _ => bail!("'cd' needs one name"),
        },
        b"copy" => match &names(text)?[..] {
            [from, to] => StepKind::Copy { from: from.clone(), to: to.clone() },
            _ => bail!("'copy' needs two names"),
        },
        b"write" => {
            let (file, line) = name_and_text(text)?;
            let mut content = Template::default();
            if let Some(line) = line {
                content.push_line(line)?;
            }
            content.check_complete()?;
            StepKind::Write { file, content }
        }
        _ => bail!("unknown step '{}'; an expectation must be indented", keyword.as_bstr()),
    })
}

impl RunStep {
    /// Adds one of the indented lines under the step: a signal, an `or`, or an expectation.
    pub(super) fn add(&mut self, keyword: &[u8], text: &[u8]) -> Result<()> {
        match (keyword, self.alternatives.last_mut()) {
            (b"signal", _) => {
                ensure!(self.interruption.is_none(), "a run takes only one signal");
                self.interruption = Some(parse_interruption(text)?);
            }
            (b"or", _) | (_, None) => {
                ensure!(text.is_empty(), "'or' stands on a line of its own");
                self.alternatives.push(Expectation::default());
            }
            (_, Some(expected)) => expected.add(keyword, text)?,
        }
        Ok(())
    }
}

fn parse_interruption(text: &[u8]) -> Result<Interruption> {
    const FORM: &str = "write 'signal INT|TERM|HUP|QUIT [to group] when FILE'";
    let words = words(text)?;
    let (signal, whole_group, cue) = match words.iter().map(Vec::as_slice).collect::<Vec<&[u8]>>()[..]
    {
        [signal, b"when", cue] => (signal, false, cue),
        [signal, b"to", b"group", b"when", cue] => (signal, true, cue),
        _ => bail!(FORM),
    };
    let signal = signal_named(&signal.to_str_lossy()).context(FORM)?;
    Ok(Interruption { signal, whole_group, cue: name(cue.to_vec())? })
}

fn without_nul(text: &[u8]) -> Result<Template> {
    let template = Template::parse(text)?;
    ensure!(
        !template.render(Default::default()).contains(&0),
        "a NUL byte cannot be passed to a program"
    );
    Ok(template)
}
