//! Reads mkfiles, which consist of assignments, rules and includes. A command in backquotes is run
//! as soon as its line is read.

use std::mem;
use std::rc::Rc;

use bstr::ByteSlice;

use super::options::Options;
use super::rules::{Rule, Rules};
use super::syntax::{Syntax, SyntaxError, Token};
use super::variables::{Setter, Variables, Words};
use crate::emit::phrase::Phrase;
use crate::emit::readings::Readings;
use crate::error::{Error, Origin, Result, print_to_stderr};
use crate::source::{self, World};

const MAX_INCLUDE_DEPTH: usize = 50;
const MAX_INCLUDES: usize = 10_000;

pub struct Mkfile {
    pub variables: Variables,
    pub rules: Rules,
    pub for_emit: Readings,
}

struct Reader<'a> {
    world: &'a dyn World,
    mkfile: Mkfile,
    /// The current value of `MKSHELL`. Each file has its own value, which starts as `sh`.
    shell: Rc<Words>,
    /// The line that is being read.
    at: Origin,
    /// The include lines that have led to the current file, outermost first.
    includers: Vec<Origin>,
    includes: usize,
}

impl Mkfile {
    pub fn read(world: &dyn World, options: &Options) -> Result<Mkfile> {
        let variables = Variables::new(world.environment());
        let mkfile = Mkfile { variables, rules: Rules::default(), for_emit: Readings::default() };
        let at = Origin::new(b"command line args", 1);
        let mut reader =
            Reader { world, mkfile, shell: Rc::default(), at, includers: Vec::new(), includes: 0 };
        reader.use_shell(Rc::new(vec![b"sh".to_vec()]));
        for assignment in &options.assignments {
            let line = reader.logical_line(&mut &[assignment, &b"\n"[..]].concat()[..])?;
            let (name, value) = line.split_once_str("=").unwrap_or((&line, b""));
            reader.assign(name, value, Setter::CommandLine)?;
        }
        reader.mkfile.variables.set(b"MKFLAGS", options.flags.clone(), Setter::Mk);
        reader.mkfile.variables.set(b"MKARGS", options.goals.clone(), Setter::Mk);
        let by_default = [b"mkfile".to_vec()];
        for file in if options.files.is_empty() { &by_default[..] } else { &options.files } {
            match world.read(file) {
                Err(error)
                    if options.files.is_empty() && error.kind() == std::io::ErrorKind::NotFound => {
                }
                content => reader.read_file(
                    file,
                    &content.map_err(Error::system(format!("open {}", file.as_bstr())))?,
                )?,
            }
        }
        Ok(reader.mkfile)
    }
}

impl Reader<'_> {
    fn syntax(&self) -> Syntax {
        Syntax::of(&self.shell)
    }

    /// Adds the current file and line to a syntax error.
    fn located<T>(&self, outcome: Result<T, SyntaxError>) -> Result<T> {
        outcome.map_err(|error| self.at.error(format!("syntax error; {error}")))
    }

    fn words(&self, text: &[u8]) -> Result<Words> {
        self.located(self.mkfile.variables.words(text, self.syntax()))
    }

    /// Makes `shell` the value of `MKSHELL`, and returns the previous shell.
    fn use_shell(&mut self, shell: Rc<Words>) -> Rc<Words> {
        let assignment = (b"MKSHELL".to_vec(), Phrase::of(&shell.join(&b' ')));
        let assignments = &mut self.mkfile.for_emit.assignments;
        let is_new = assignments.iter().rfind(|(name, _)| name == b"MKSHELL") != Some(&assignment);
        if self.mkfile.variables.set(b"MKSHELL", shell.to_vec(), Setter::Mk) && is_new {
            assignments.push(assignment);
        }
        mem::replace(&mut self.shell, shell)
    }

    fn read_file(&mut self, file: &[u8], content: &[u8]) -> Result<()> {
        let text = source::text(file, content)?;
        let outer_shell = self.use_shell(Rc::new(vec![b"sh".to_vec()]));
        self.includers.push(mem::replace(&mut self.at, Origin::new(file, 1)));
        let mut rest = &text[..];
        while !rest.is_empty() {
            let before = rest;
            let line = self.logical_line(&mut rest)?;
            if !line.trim_ascii().is_empty() {
                self.entry(&line, &mut rest)?;
            }
            self.at.line += before[..before.len() - rest.len()].find_iter("\n").count();
        }
        self.use_shell(outer_shell);
        self.at = self.includers.pop().unwrap_or_else(|| self.at.clone());
        Ok(())
    }

    /// Removes one logical line from the start of `rest` and returns it. Continuation lines are
    /// joined, the comment is dropped, and each command in backquotes is replaced with its output.
    fn logical_line(&mut self, rest: &mut &[u8]) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        loop {
            let length = match *rest {
                [] => return Ok(line),
                [b'\n', after @ ..] => {
                    *rest = after;
                    return Ok(line);
                }
                [b'\\', b'\n', ..] => 2,
                [b'\r', ..] => 1,
                // A backslash at the end of a comment continues the logical line, but the next line
                // is not part of the comment.
                [b'#', ..] => match rest.find_byte(b'\n') {
                    Some(end) if rest[end - 1] == b'\\' => end - 1,
                    Some(end) => end,
                    None => rest.len(),
                },
                [b'`', after @ ..] => 1 + self.backquote(after, &mut line)?,
                _ => {
                    let plain =
                        || rest[1..].find_byteset("\n\r\\#`'\"").map_or(rest.len(), |at| at + 1);
                    let length = self.located(self.syntax().quotation(rest))?.unwrap_or_else(plain);
                    line.extend(rest[..length].replace("\\\n", " "));
                    length
                }
            };
            *rest = &rest[length..];
        }
    }

    /// Runs a command of the form `` `{code} `` or `` `code` ``, and appends its output to `line`.
    /// `text` begins just after the opening backquote. Returns the number of bytes of `text` consumed.
    fn backquote(&mut self, text: &[u8], line: &mut Vec<u8>) -> Result<usize> {
        let blanks = text.iter().take_while(|byte| b" \t".contains(byte)).count();
        let (start, mark) =
            if text[blanks..].starts_with(b"{") { (blanks + 1, b'}') } else { (blanks, b'`') };
        let mut end = start;
        let mut depth = 0_usize;
        loop {
            end += match &text[end..] {
                [byte, ..] if *byte == mark && depth == 0 => break,
                [] | [b'\n', ..] => {
                    return self
                        .located(Err(format!("missing closing {} after `", char::from(mark))));
                }
                [b'\\', b'\n', ..] => 2,
                rest => {
                    if rest[0] == b'{' && mark == b'}' {
                        depth += 1;
                    } else if rest[0] == b'}' {
                        depth = depth.saturating_sub(1);
                    }
                    self.located(self.syntax().quotation(rest))?.unwrap_or(1)
                }
            };
        }
        let output = self.output_of(&text[start..end].replace("\\\n", " "))?.text;
        line.extend(output.strip_suffix(b"\n").unwrap_or(&output));
        if line.len() > source::MAX_BYTES {
            return self.located(Err("a command prints too much: the limit is 64 MiB".to_owned()));
        }
        Ok(end + 1)
    }

    fn output_of(&mut self, code: &[u8]) -> Result<source::Output> {
        self.mkfile.for_emit.warn(&self.at, "the output of this command is frozen");
        self.mkfile.variables.output_of(self.world, &self.shell, code)
    }

    /// Handles one assignment, rule or include. A rule also takes its recipe from the start of
    /// `rest`.
    fn entry(&mut self, line: &[u8], rest: &mut &[u8]) -> Result<()> {
        let separator = self
            .syntax()
            .find(line, b":=<")
            .and_then(|found| Ok(found.ok_or("expected one of :<=")?));
        let (head, tail) = line.split_at(self.located(separator)?);
        match tail {
            [b'=', value @ ..] => self.assign(head, value, Setter::Mkfile)?,
            [b':', tail @ ..] => self.rule(head, tail, rest)?,
            _ => self.include(&tail[1..])?,
        }
        let is_substituted = |token: &Token| matches!(token, Token::Substitution(..));
        let is_frozen = tail[0] == b':'
            || self.syntax().tokens(tail).is_ok_and(|all| all.iter().any(is_substituted));
        self.record_uses(is_frozen);
        Ok(())
    }

    /// Records which variables the current line has used, because `--emit` needs to know. `is_frozen`
    /// is true if the emitted Mamfile will contain their present values as fixed text, as it does for a
    /// variable in the name of a target.
    fn record_uses(&mut self, is_frozen: bool) {
        let frozen_at = if is_frozen { Some(&self.at) } else { None };
        for (name, inherited) in self.mkfile.variables.used.take() {
            self.mkfile.for_emit.record_use(&name, inherited, frozen_at);
        }
    }

    fn assign(&mut self, head: &[u8], value: &[u8], setter: Setter) -> Result<()> {
        let name = match &self.words(head)?[..] {
            [name] => name.clone(),
            [] => return self.located(Err("no var on left side of assignment/rule".to_owned())),
            _ => return self.located(Err("multiple vars on left side of assignment".to_owned())),
        };
        let unexported = value.strip_prefix(b"U=");
        let value = unexported.unwrap_or(value);
        let syntax = self.syntax();
        let phrase = self.located(self.mkfile.variables.phrase(value, syntax))?;
        let is_extended = match setter {
            Setter::Mkfile => self.mkfile.variables.extend(&name, value, syntax),
            _ => Ok(false),
        };
        let takes_effect = self.located(is_extended)? || {
            let words = self.words(value)?;
            self.mkfile.variables.set(&name, words, setter)
        };
        if takes_effect {
            self.mkfile.for_emit.assignments.push((name.clone(), phrase));
            if name == b"MKSHELL" {
                let words = self.mkfile.variables.all[&name].words.clone();
                if words.is_empty() {
                    return self.located(Err("MKSHELL is empty".to_owned()));
                }
                self.shell = Rc::new(words);
            }
        }
        if unexported.is_some() {
            self.mkfile.variables.all[&name].is_exported = false;
        }
        Ok(())
    }

    fn rule(&mut self, head: &[u8], mut tail: &[u8], rest: &mut &[u8]) -> Result<()> {
        let mut attributes = &b""[..];
        let mut comparer = None;
        if tail.first().is_some_and(|first| !b" \t".contains(first)) {
            let letters = tail.iter().take_while(|letter| b"DENnQRUV".contains(letter)).count();
            (attributes, tail) = tail.split_at(letters);
            tail = match (tail, tail.split_once_str(":")) {
                ([b':', after @ ..], _) => after,
                ([b'P', ..], Some((program, after))) => {
                    comparer = Some(program[1..].to_vec());
                    after
                }
                ([] | [b'P', ..], _) => return self.located(Err("missing trailing :".to_owned())),
                ([other, ..], _) => {
                    return self
                        .located(Err(format!("unknown attribute '{}'", other.escape_ascii())));
                }
            };
        }
        let targets = self.words(head)?;
        let prerequisites = self.words(tail)?;
        if targets.is_empty() {
            return self.located(Err("no var on left side of assignment/rule".to_owned()));
        }
        let mut recipe = Vec::new();
        while let Some(line @ [first @ (b' ' | b'\t' | b'#'), ..]) =
            rest.lines_with_terminator().next()
        {
            // The first space or tab only marks the line as part of the recipe, so it is dropped.
            recipe.extend(if *first == b'#' { line } else { &line[1..] });
            *rest = &rest[line.len()..];
        }
        // Lines that contain only whitespace, as an editor may leave them, do not count as a
        // recipe.
        if recipe.trim_ascii().is_empty() {
            recipe.clear();
        }
        let origin = self.at.clone();
        let attributes = attributes.to_vec();
        let shell = self.shell.clone();
        let added = self.mkfile.rules.add(Rule {
            origin,
            targets,
            prerequisites,
            recipe,
            attributes,
            comparer,
            shell,
        });
        added.map_err(|error| self.at.error(error))
    }

    fn include(&mut self, tail: &[u8]) -> Result<()> {
        let command = tail.strip_prefix(b"|");
        let name = self.words(command.unwrap_or(tail))?.join(&b' ');
        self.record_uses(true);
        self.includes += 1;
        if name.is_empty() {
            return self.located(Err("missing include file name".to_owned()));
        }
        if self.includers.len() > MAX_INCLUDE_DEPTH {
            let cause = format!(
                "includes are nested more than {MAX_INCLUDE_DEPTH} deep: is '{}' in a cycle?",
                name.as_bstr()
            );
            return Err(self.at.error(cause));
        }
        if self.includes > MAX_INCLUDES {
            return Err(self.at.error(format!("more than {MAX_INCLUDES} includes")));
        }
        if command.is_some() {
            let output = self.output_of(&name)?;
            return if output.has_succeeded {
                self.read_file(&name, &output.text)
            } else {
                Err(self.at.error("bad include program status"))
            };
        }
        match self.world.read(&name) {
            Ok(content) => return self.read_file(&name, &content),
            Err(error) => print_to_stderr(&format!(
                "warning: skipping missing include file {}: {error} ({})",
                name.as_bstr(),
                self.at
            )),
        }
        Ok(())
    }
}
