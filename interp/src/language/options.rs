//! Parses the command line.

use std::collections::BTreeSet;
use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use lexopt::{Arg, Parser};
use mamake_common::text;

use super::dialect::{AdoptedClauses, Dialect, Edition};
use super::shell::Exports;
use crate::diagnostic::{Cause, Diagnostic};

pub const DEFAULT_MAMFILE: &[u8] = b"Mamfile";

/// The environment variable that selects the edition, in an implementation that supports several
/// editions.
const EDITION_VARIABLE: &str = "MAMAKE_EDITION";

/// The reason why a command line does not lead to a build.
pub enum NoBuild {
    /// The command line only asks for information, such as the version. This is the text to print.
    Print(String),
    /// A build script is testing whether this program is nmake. The program answers no by failing
    /// silently.
    Decline,
    /// `options.misuse`: the command line is wrong. The diagnostic, if there is one, is printed
    /// before the usage line.
    Misuse(Option<Diagnostic>),
}

/// A callback for long options that are not part of the language. It sees each long option first,
/// and returns whether it has handled it.
pub type TakeLongOption<'a> = dyn FnMut(&str, &mut Parser) -> Result<bool, NoBuild> + 'a;

/// Says which out-of-date actions are run. The others are only printed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Execution {
    #[default]
    Everything,
    /// `-n`: run only the actions that start a recursive `mamake -r`.
    OnlyRecursion,
    /// `-N`: run no action at all.
    Nothing,
}

#[derive(Debug, Default)]
pub struct Options {
    /// The name under which the program was started.
    pub program: Vec<u8>,
    pub mamfile: Vec<u8>,
    pub directory: Option<Vec<u8>>,
    pub leaf_pattern: Option<Vec<u8>>,
    pub edition: Edition,
    pub adopted_clauses: AdoptedClauses,
    pub execution: Execution,
    /// The value of the last `-j`, if there is one.
    pub job_limit: Option<usize>,
    pub debug_level: usize,
    pub ungrouped_output: bool,
    pub explain: bool,
    pub force: bool,
    pub ignore_failures: bool,
    pub keep_going: bool,
    /// The variables that are set by options, such as `-G`. The environment overrides them.
    pub defaults: Vec<(Vec<u8>, Vec<u8>)>,
    /// The variables that are set by `NAME=value` operands. They override the environment.
    pub assignments: Vec<(Vec<u8>, Vec<u8>)>,
    pub targets: BTreeSet<Vec<u8>>,
    /// The shell words that make up `%{MAMAKEARGS}`, which passes the command line on to recursive runs.
    /// `variables.quoting`: each word is quoted so that the shell reads it back unchanged.
    pub handed_down: Vec<Vec<u8>>,
    pub exports: Exports,
    /// Whether `-K` was given. That option is an error unless the edition accepts it, but the edition
    /// is not yet known while the options are parsed.
    has_capital_k: bool,
}

impl Options {
    pub fn new(program: Vec<u8>) -> Options {
        Options { program, mamfile: DEFAULT_MAMFILE.to_vec(), ..Options::default() }
    }

    pub fn usage(&self) -> Vec<u8> {
        let synopsis =
            b" [-ceiknFGNSV] [-f file] [-j jobs] [-r pattern] [-C directory] [-D level] \
            [target ...] [name=value ...]\n";
        [b"Usage: ", self.program.as_slice(), synopsis].concat()
    }

    /// Returns the prefix of every message: `mamake: `, or `mamake [DIR]: ` under `-C DIR`.
    pub fn label(&self) -> Vec<u8> {
        match &self.directory {
            Some(directory) => [&self.program, &b" ["[..], directory, b"]: "].concat(),
            None => [&self.program, &b": "[..]].concat(),
        }
    }

    /// `options.syntax`: parses the options, and returns the operands that follow them.
    ///
    /// After an error, `self` keeps the options that were parsed so far, because the prefix of the
    /// error message shows the folder given with `-C`.
    pub fn take_options(
        &mut self,
        arguments: impl Iterator<Item = OsString>,
        take_long_option: &mut TakeLongOption,
    ) -> Result<Vec<OsString>, NoBuild> {
        let mut parser = option_parser(arguments);
        loop {
            if let Some(operands) = self.take_next_option(&mut parser, take_long_option)? {
                return Ok(operands);
            }
        }
    }

    /// Parses one option. If the options have ended, returns the operands instead.
    pub fn take_next_option(
        &mut self,
        parser: &mut Parser,
        take_long_option: &mut TakeLongOption,
    ) -> Result<Option<Vec<OsString>>, NoBuild> {
        if let Some(mut rest) = parser.try_raw_args()
            && rest.next_if(|argument| argument == "--").is_some()
        {
            self.handed_down.push(b"--".to_vec());
            return Ok(Some(rest.collect()));
        }
        match parser.next().map_err(|_| NoBuild::Misuse(None))? {
            Some(Arg::Short('V') | Arg::Long("version")) => return Err(version()),
            Some(Arg::Short('K')) => self.has_capital_k = true,
            Some(Arg::Short(letter)) => self.short_option(letter, parser)?,
            Some(Arg::Long(name)) => {
                let name = name.to_owned();
                if !take_long_option(&name, parser)? {
                    self.long_option(&name, parser)?;
                }
            }
            // A lone `-` is an empty cluster of options, and is ignored.
            Some(Arg::Value(dash)) if dash == "-" => {}
            Some(Arg::Value(first_operand)) => {
                let rest = parser.raw_args().map_err(|_| NoBuild::Misuse(None))?;
                return Ok(Some([first_operand].into_iter().chain(rest).collect()));
            }
            None => return Ok(Some(Vec::new())),
        }
        Ok(None)
    }

    /// Selects the edition. It is `given` if an option has named one, and otherwise comes from
    /// `MAMAKE_EDITION`.
    pub fn choose_edition(&mut self, given: Option<Vec<u8>>) -> Result<(), NoBuild> {
        let name = self.export_or_inherit(EDITION_VARIABLE, given);
        if !name.is_empty() {
            let unknown = || NoBuild::Misuse(Some(Cause::UnknownEdition.about(&name)));
            self.edition = Edition::named(&name).ok_or_else(unknown)?;
        }
        Ok(())
    }

    /// Returns the value of a setting that all runs of a recursive build share, such as the edition.
    /// `given` is the value from the command line, if any. It is exported to child processes in the
    /// environment variable `variable`. Without `given`, the value is read from that variable.
    pub fn export_or_inherit(&mut self, variable: &'static str, given: Option<Vec<u8>>) -> Vec<u8> {
        match given {
            Some(value) => {
                self.exports.push((variable, value.clone()));
                value
            }
            None => env::var_os(variable).map(OsString::into_vec).unwrap_or_default(),
        }
    }

    /// Takes the targets and assignments. Call `choose_edition` first.
    pub fn take_operands(&mut self, operands: Vec<OsString>) -> Result<(), NoBuild> {
        // `options.nmake`: the oldest edition ignores the arguments that old build scripts pass for
        // nmake.
        let accepts_nmake = Dialect::new(self.edition).accepts_nmake_arguments();
        if self.has_capital_k && !accepts_nmake {
            return Err(NoBuild::Misuse(Some(Cause::UnknownOption.about(b"K"))));
        }
        for operand in operands.into_iter().map(OsString::into_vec) {
            if accepts_nmake && operand.starts_with(b"error 0 $(MAKEVERSION:") {
                return Err(NoBuild::Decline);
            }
            if !(accepts_nmake && is_nmake_target(&operand)) {
                self.operand(operand);
            }
        }
        Ok(())
    }

    fn short_option(&mut self, letter: char, parser: &mut Parser) -> Result<(), NoBuild> {
        let mut spelling = format!("-{letter}").into_bytes();
        let mut value = || value_of(&letter.to_string(), parser);
        match letter {
            'c' => self.ungrouped_output = true,
            'e' => self.explain = true,
            'i' => self.ignore_failures = true,
            'k' => self.keep_going = true,
            'F' => self.force = true,
            'G' => self.defaults.push((b"-debug-symbols".to_vec(), b"1".to_vec())),
            'S' => self.defaults.push((b"-strip-symbols".to_vec(), b"1".to_vec())),
            'n' => self.execution = self.execution.max(Execution::OnlyRecursion),
            'N' => {
                self.execution = Execution::Nothing;
                spelling = b"-n".to_vec();
            }
            'f' => {
                self.mamfile = value()?;
                spelling.push(b' ');
                spelling.extend(text::shell_word(&self.mamfile));
            }
            // `parallel.count`: the job count is the number that the value begins with.
            'j' => {
                let value = value()?;
                self.job_limit = Some(leading_number(&value));
                spelling.extend(spell_number(&value));
            }
            'D' => {
                let value = value()?;
                self.debug_level = leading_number(&value);
                spelling.extend(spell_number(&value));
            }
            // `-C` and `-r` concern only this run, so they are left out of `%{MAMAKEARGS}`.
            'C' => {
                self.directory = Some(value()?);
                return Ok(());
            }
            'r' => {
                self.leaf_pattern = Some(value()?);
                return Ok(());
            }
            '?' => return Err(NoBuild::Misuse(None)),
            _ => {
                spelling.extend(parser.optional_value().unwrap_or_default().into_vec());
                return Err(NoBuild::Misuse(Some(Cause::UnknownOption.about(&spelling[1..]))));
            }
        }
        self.handed_down.push(spelling);
        Ok(())
    }

    /// `options.symbols`: parses `--debug-symbols` or `--strip-symbols`, the only long options of the
    /// language. Both may be abbreviated.
    fn long_option(&mut self, name: &str, parser: &mut Parser) -> Result<(), NoBuild> {
        let short: &[u8] = if "debug-symbols".starts_with(name) {
            b"-G"
        } else if "strip-symbols".starts_with(name) {
            b"-S"
        } else {
            return Err(NoBuild::Misuse(Some(Cause::UnknownOption.about(name.as_bytes()))));
        };
        let value = parser.optional_value().map_or_else(|| b"1".to_vec(), OsString::into_vec);
        self.defaults.push((format!("-{name}").into_bytes(), value));
        self.handed_down.push(short.to_vec());
        Ok(())
    }

    /// `variables.operands`: an operand with `=` defines a variable. Any other operand names a target.
    fn operand(&mut self, operand: Vec<u8>) {
        let assignment = operand.split_once_str("=");
        // Add the operand to `%{MAMAKEARGS}` for recursive runs, unless it is a target under `-r`. Such
        // a target may name a subfolder to build, so `make_leaves` decides later whether to pass it on.
        if assignment.is_some() || self.leaf_pattern.is_none() {
            self.handed_down.push(text::quoted(&operand));
        }
        if let Some((name, value)) = assignment {
            let name = name.strip_suffix(b"+").unwrap_or(name);
            self.assignments.push((name.to_vec(), value.to_vec()));
            self.assignments.push(([name, b".FORCE"].concat(), value.to_vec()));
        } else {
            self.targets.insert(operand);
        }
    }
}

pub fn option_parser(arguments: impl Iterator<Item = OsString>) -> Parser {
    let mut parser = Parser::from_args(arguments);
    // In `-f=x`, the `=` belongs to the value.
    parser.set_short_equals(false);
    parser
}

fn is_nmake_target(operand: &[u8]) -> bool {
    operand == b"recurse" || operand.starts_with(b"cc-") && !operand.contains(&b'=')
}

/// `options.version`: the specification leaves the text of the version line to the implementation.
fn version() -> NoBuild {
    let version = env!("CARGO_PKG_VERSION");
    NoBuild::Print(format!("mamake (MAM reference interpreter) {version}\n"))
}

/// Takes the value of `option` from the command line.
pub fn value_of(option: &str, parser: &mut Parser) -> Result<Vec<u8>, NoBuild> {
    let missing = |_| NoBuild::Misuse(Some(Cause::OptionValueExpected.about(option.as_bytes())));
    parser.value().map(OsString::into_vec).map_err(missing)
}

/// Returns the number that `value` starts with, or 0.
fn leading_number(value: &[u8]) -> usize {
    let value = text::trim_start(value);
    let unsigned = value.strip_prefix(b"+").unwrap_or(value);
    let mut number: usize = 0;
    for digit in unsigned.iter().take_while(|byte| byte.is_ascii_digit()) {
        number = number.saturating_mul(10).saturating_add(usize::from(digit - b'0'));
    }
    number
}

/// Returns the value of `-j` or `-D` as it must appear in `%{MAMAKEARGS}`, directly after the option
/// letter. An empty value becomes 0, or else the option would take the next word as its value.
fn spell_number(value: &[u8]) -> Vec<u8> {
    if value.is_empty() { b"0".to_vec() } else { text::shell_word(value) }
}
