//! The command line: `options.syntax`, `options.misuse`, `options.symbols`, `options.version`,
//! `options.nmake`, `variables.operands`, `variables.mamakeargs`, `variables.quoting` and
//! `parallel.count`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use lexopt::{Arg, Parser};

use super::dialect::{AdoptedClauses, Dialect, Edition};
use super::shell::Exports;
use crate::diagnostic::{Cause, Diagnostic};
use crate::text;

pub const DEFAULT_MAMFILE: &[u8] = b"Mamfile";

/// Why a command line leads to no build.
pub enum NoBuild {
    Print(String),
    /// A build script asks whether this is nmake, and takes a silent failure for no.
    Decline,
    /// It earns the usage line, and perhaps a message before that.
    Misuse(Option<Diagnostic>),
}

/// Is offered each long option first, and tells whether it has taken it.
pub type TakeLongOption<'a> = dyn FnMut(&str, &mut Parser) -> Result<bool, NoBuild> + 'a;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Execution {
    #[default]
    Everything,
    /// `-n`
    OnlyRecursion,
    /// `-N`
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
    pub job_limit: usize,
    pub debug_level: usize,
    pub ungrouped_output: bool,
    pub explain: bool,
    pub force: bool,
    pub ignore_failures: bool,
    pub keep_going: bool,
    /// Variables that options set. The environment overrides them.
    pub defaults: Vec<(Vec<u8>, Vec<u8>)>,
    /// Variables that operands set. They override the environment.
    pub assignments: Vec<(Vec<u8>, Vec<u8>)>,
    pub targets: BTreeSet<Vec<u8>>,
    /// The shell words that make up `%{MAMAKEARGS}`.
    pub handed_down: Vec<Vec<u8>>,
    pub exports: Exports,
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

    /// What each message begins with.
    pub fn label(&self) -> Vec<u8> {
        match &self.directory {
            Some(directory) => [&self.program, &b" ["[..], directory, b"]: "].concat(),
            None => [&self.program, &b": "[..]].concat(),
        }
    }

    /// Returns the operands. The options before a misuse stay, as `-C` shows in the message.
    pub fn take_options(
        &mut self,
        arguments: impl Iterator<Item = OsString>,
        take_long_option: &mut TakeLongOption,
    ) -> Result<Vec<OsString>, NoBuild> {
        let (mut parser, mut first_operand) = (Parser::from_args(arguments), None);
        parser.set_short_equals(false);
        while first_operand.is_none() {
            if let Some(mut rest) = parser.try_raw_args()
                && rest.next_if(|argument| argument == "--").is_some()
            {
                self.handed_down.push(b"--".to_vec());
                break;
            }
            match parser.next().map_err(|_| NoBuild::Misuse(None))? {
                Some(Arg::Short('V') | Arg::Long("version")) => return Err(version()),
                Some(Arg::Short('K')) => self.has_capital_k = true,
                Some(Arg::Short(letter)) => self.short_option(letter, &mut parser)?,
                Some(Arg::Long(name)) => {
                    let name = name.to_owned();
                    if !take_long_option(&name, &mut parser)? {
                        self.long_option(&name, &mut parser)?;
                    }
                }
                // A cluster of no letters.
                Some(Arg::Value(dash)) if dash == "-" => {}
                Some(Arg::Value(operand)) => first_operand = Some(operand),
                None => break,
            }
        }
        let rest = parser.raw_args().map_err(|_| NoBuild::Misuse(None))?;
        Ok(first_operand.into_iter().chain(rest).collect())
    }

    /// To be called once the edition is known.
    pub fn take_operands(&mut self, operands: Vec<OsString>) -> Result<(), NoBuild> {
        let speaks_to_nmake = Dialect::new(self.edition).accepts_nmake_arguments();
        if self.has_capital_k && !speaks_to_nmake {
            return Err(NoBuild::Misuse(Some(Cause::UnknownOption.about(b"K"))));
        }
        for operand in operands.into_iter().map(OsString::into_vec) {
            if speaks_to_nmake && operand.starts_with(b"error 0 $(MAKEVERSION:") {
                return Err(NoBuild::Decline);
            }
            if !(speaks_to_nmake && is_nmake_target(&operand)) {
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
            'j' | 'D' => {
                let value = value()?;
                let setting =
                    if letter == 'j' { &mut self.job_limit } else { &mut self.debug_level };
                *setting = leading_number(&value);
                spelling.extend(if value.is_empty() {
                    b"0".to_vec()
                } else {
                    text::shell_word(&value)
                });
            }
            // These two concern this run alone, and are not handed down.
            'C' => return value().map(|directory| self.directory = Some(directory)),
            'r' => return value().map(|pattern| self.leaf_pattern = Some(pattern)),
            '?' => return Err(NoBuild::Misuse(None)),
            _ => {
                spelling.extend(parser.optional_value().unwrap_or_default().into_vec());
                return Err(NoBuild::Misuse(Some(Cause::UnknownOption.about(&spelling[1..]))));
            }
        }
        self.handed_down.push(spelling);
        Ok(())
    }

    fn long_option(&mut self, name: &str, parser: &mut Parser) -> Result<(), NoBuild> {
        let short: &[u8] = match name {
            _ if "debug-symbols".starts_with(name) => b"-G",
            _ if "strip-symbols".starts_with(name) => b"-S",
            _ => return Err(NoBuild::Misuse(Some(Cause::UnknownOption.about(name.as_bytes())))),
        };
        let value = parser.optional_value().map_or_else(|| b"1".to_vec(), OsString::into_vec);
        self.defaults.push((format!("-{name}").into_bytes(), value));
        self.handed_down.push(short.to_vec());
        Ok(())
    }

    fn operand(&mut self, operand: Vec<u8>) {
        let assignment = operand.split_once_str("=");
        // Under `-r` a target may name a leaf, so `recursion` chooses which ones to hand down.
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

fn is_nmake_target(operand: &[u8]) -> bool {
    operand == b"recurse" || operand.starts_with(b"cc-") && !operand.contains(&b'=')
}

fn version() -> NoBuild {
    let version = env!("CARGO_PKG_VERSION");
    NoBuild::Print(format!("mamake (MAM reference interpreter) {version}\n"))
}

pub fn value_of(option: &str, parser: &mut Parser) -> Result<Vec<u8>, NoBuild> {
    let missing = |_| NoBuild::Misuse(Some(Cause::OptionValueExpected.about(option.as_bytes())));
    parser.value().map(OsString::into_vec).map_err(missing)
}

/// The number that `value` starts with, or 0.
fn leading_number(value: &[u8]) -> usize {
    let value = text::trim_start(value);
    let digits = value.strip_prefix(b"+").unwrap_or(value).iter();
    digits.take_while(|byte| byte.is_ascii_digit()).fold(0, |number: usize, digit| {
        number.saturating_mul(10).saturating_add(usize::from(digit - b'0'))
    })
}
