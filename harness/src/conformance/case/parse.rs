//! Reads a case file: its header, then its steps, then its files.

use anyhow::{Context, Result, anyhow, bail, ensure};
use bstr::ByteSlice;
use clap::ValueEnum;

use super::{Case, Step, StepKind, files, steps};
use crate::conformance::needs::SystemNeed;
use crate::support::scope::{self, Edition, HIGHEST_LEVEL, Tier};
use crate::support::text;

const FORMAT: &str = "1";

impl Case {
    /// Parses the text of a case file. An error message begins with `origin` and the line number.
    pub fn parse(id: &str, origin: &str, source: &[u8]) -> Result<Case> {
        let at = |line: usize| move |error: anyhow::Error| anyhow!("{origin}:{line}: {error:#}");
        let mut parser = Parser {
            case: Case {
                id: id.to_owned(),
                origin: origin.to_owned(),
                source: source.to_vec(),
                clauses: Vec::new(),
                tier: Tier::Required,
                editions: Edition::value_variants().to_vec(),
                levels: Vec::new(),
                varies_with_level: false,
                unknown_level: None,
                needs: Vec::new(),
                steps: Vec::new(),
                files: Vec::new(),
            },
            keys_seen: Vec::new(),
            line_with_level_in_name: None,
        };
        let lines = text::clean_lines(source).map_err(at(1))?;
        for (line, number) in lines.iter().zip(1..) {
            parser.line(line, number).map_err(at(number))?;
        }
        parser.check_last_part().map_err(at(lines.len().max(1)))?;
        let levels_line =
            parser.keys_seen.iter().find(|(key, _)| key == "levels").map_or(1, |seen| seen.1);
        parser.settle_levels().map_err(at(levels_line))?;
        // A case may run at several strict levels. But `{{level}}` and `{{strict}}` in the name of a
        // file, rule or variable are expanded only once, for level 0. Such a name would be wrong at any
        // other level.
        if let Some(number) = parser.line_with_level_in_name
            && parser.case.levels != [0]
        {
            return Err(at(number)(anyhow!(
                "a name cannot vary with the level: use a fixed name, or a 'shell' step"
            )));
        }
        if parser.case.runs().next().is_none() {
            return Err(at(1)(anyhow!(
                "the case has no 'run' or 'shell' step, so it tests nothing"
            )));
        }
        Ok(parser.case)
    }
}

struct Parser {
    case: Case,
    /// The header keys that have been read, each with its line number.
    keys_seen: Vec<(String, usize)>,
    /// The first line that uses `{{level}}` or `{{strict}}` in the name of a file, rule or variable.
    line_with_level_in_name: Option<usize>,
}

impl Parser {
    fn line(&mut self, line: &[u8], number: usize) -> Result<()> {
        let unindented = line.trim_ascii_start();
        if self.case.files.is_empty() && (line.is_empty() || unindented.starts_with(b"#")) {
            return Ok(());
        }
        self.case.varies_with_level |= has_level(line);
        if let Some(heading) = files::heading(line) {
            self.record_level_in_names(heading, number);
            return self.start_file(heading);
        }
        let has_settings_outside = line.starts_with(b"-- ")
            && (line.contains_str(" -- age=") || line.contains_str(" -- mode="));
        ensure!(!has_settings_outside, "settings belong between the dashes: -- NAME mode=755 --");
        if let Some(file) = self.case.files.last_mut() {
            ensure!(!file.name.is_folder() || line.is_empty(), "a folder has no content");
            return file.content.push_line(line);
        }
        let blank = unindented.find_byteset(" \t").unwrap_or(unindented.len());
        let keyword = &unindented[..blank];
        let text = unindented.get(blank + 1..).unwrap_or_default();
        self.record_level_in_names(names_after(keyword, text), number);
        if unindented.len() < line.len() {
            return match self.case.steps.last_mut() {
                Some(Step { kind: StepKind::Run(run), .. }) => run.add(keyword, text),
                _ => bail!("an indented line belongs under 'run' or 'shell'"),
            };
        }
        if keyword.contains(&b':') {
            return self.header(&line.to_str_lossy(), number);
        }
        self.check_last_part()?;
        self.case.steps.push(Step { line: number, kind: steps::parse_step(keyword, text)? });
        Ok(())
    }

    fn record_level_in_names(&mut self, names: &[u8], number: usize) {
        if has_level(names) {
            self.line_with_level_in_name.get_or_insert(number);
        }
    }

    fn header(&mut self, line: &str, number: usize) -> Result<()> {
        let (key, value) = line.split_once(':').context("a header needs a colon")?;
        let value = value.trim();
        ensure!(self.case.steps.is_empty(), "'{key}:' belongs before the first step");
        ensure!(self.keys_seen.iter().all(|(seen, _)| seen != key), "'{key}:' is given twice");
        self.keys_seen.push((key.to_owned(), number));
        match key {
            "format" => ensure!(
                value == FORMAT,
                "format '{value}' is not known to this release, which reads {FORMAT}"
            ),
            "clauses" => self.case.clauses = value.split_whitespace().map(text::inert).collect(),
            "tier" => self.case.tier = scope::parse_named("tier", value)?,
            "editions" => self.case.editions = scope::parse_editions(value)?,
            "levels" => self.case.levels = scope::parse_levels(value)?,
            "unknown-level" => match scope::parse_levels(value)?[..] {
                [level] if level > HIGHEST_LEVEL => self.case.unknown_level = Some(level),
                _ => bail!("'unknown-level:' takes one level above {HIGHEST_LEVEL}"),
            },
            "needs" => {
                self.case.needs =
                    value.split_whitespace().map(SystemNeed::named).collect::<Result<_>>()?
            }
            _ => {
                bail!(
                    "unknown header '{key}': choose from clauses, tier, editions, levels, unknown-level, needs, format"
                )
            }
        }
        Ok(())
    }

    fn start_file(&mut self, heading: &[u8]) -> Result<()> {
        self.check_last_part()?;
        let file = files::parse_heading(heading)?;
        let is_new = self.case.files.iter().all(|other| other.name != file.name);
        ensure!(is_new, "the file '{}' is given twice", file.name.bytes().as_bstr());
        self.case.files.push(file);
        Ok(())
    }

    /// Returns an error if the latest file or step has a `{{repeat}}` without an `{{end}}`.
    fn check_last_part(&self) -> Result<()> {
        match (self.case.files.last(), self.case.steps.last()) {
            (Some(file), _) => file.content.check_complete(),
            (None, Some(Step { kind: StepKind::Run(run), .. })) => {
                run.alternatives.iter().try_for_each(|expected| expected.check_complete())
            }
            _ => Ok(()),
        }
    }

    /// Fills in the default levels, and removes the editions that support none of the levels.
    fn settle_levels(&mut self) -> Result<()> {
        let Case { levels, editions, varies_with_level, .. } = &mut self.case;
        if levels.is_empty() {
            levels.extend(0..=if *varies_with_level { HIGHEST_LEVEL } else { 0 });
        }
        ensure!(
            *varies_with_level || levels.len() == 1,
            "several levels need {{{{strict}}}} or {{{{level}}}}, or each would run the same text"
        );
        editions.retain(|edition| edition.allows(levels[0]));
        ensure!(!editions.is_empty(), "none of the case's editions has any of its levels");
        Ok(())
    }
}

fn has_level(text: &[u8]) -> bool {
    // Most lines have no brace, and the search for one byte is much faster than the other two.
    text.contains(&b'{') && (text.contains_str("{{strict}}") || text.contains_str("{{level}}"))
}

/// `text` is the rest of a line that starts with `keyword`. Returns the part of it that holds names of
/// files, rules or variables.
fn names_after<'a>(keyword: &[u8], text: &'a [u8]) -> &'a [u8] {
    match keyword {
        b"exists" | b"absent" | b"new-files" | b"actions" | b"signal" => text,
        b"touch" | b"remove" | b"copy" | b"cd" | b"unset" => text,
        b"file" | b"write" => match files::name_and_text(text) {
            Ok((_, Some(content))) => &text[..text.len() - content.len()],
            _ => text,
        },
        _ => b"",
    }
}
