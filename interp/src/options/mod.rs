//! The command line.

mod own;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use lexopt::{Arg, Parser};

use crate::advice::Wishes;
use crate::diagnostic::{Cause, Diagnostic};
use crate::dialect::{Dialect, Edition};
use crate::shell::Exports;
use crate::text;
use own::OwnOptions;
pub use own::SCHEDULE_VARIABLE;

pub const DEFAULT_MAMFILE: &[u8] = b"Mamfile";

const HELP: &str = include_str!("help.txt");
const MANUAL: &str = include_str!("../../mamake.1");

pub enum Request {
    Build,
    Print(String),
    /// A build script asks whether this is nmake, and takes a silent failure for no.
    Decline,
}

/// A command line that earns the usage line, and perhaps a message before it.
pub struct Misuse(pub Option<Diagnostic>);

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
    pub advice: Wishes,
    /// The trace's file, and whether this run begins it.
    pub trace: Option<(Vec<u8>, bool)>,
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

    /// Fills in the options. Those before a misuse stay, as `-C` shows in the message.
    pub fn parse(&mut self, arguments: impl Iterator<Item = OsString>) -> Result<Request, Misuse> {
        let mut parser = Parser::from_args(arguments);
        parser.set_short_equals(false);
        let mut own = OwnOptions::default();
        let (mut operands, mut has_capital_k) = (Vec::new(), false);
        loop {
            if let Some(mut rest) = parser.try_raw_args()
                && rest.next_if(|argument| argument == "--").is_some()
            {
                self.handed_down.push(b"--".to_vec());
                break;
            }
            match parser.next().map_err(|_| Misuse(None))? {
                Some(Arg::Short('V') | Arg::Long("version")) => return Ok(version()),
                Some(Arg::Long("help")) => return Ok(Request::Print(HELP.to_owned())),
                Some(Arg::Long("manual")) => return Ok(Request::Print(MANUAL.to_owned())),
                Some(Arg::Short('K')) => has_capital_k = true,
                Some(Arg::Short(letter)) => self.short_option(letter, &mut parser)?,
                Some(Arg::Long(name)) => {
                    let name = name.to_owned();
                    if !own.take(&name, &mut parser)? {
                        self.long_option(&name, &mut parser)?;
                    }
                }
                // A cluster of no letters.
                Some(Arg::Value(dash)) if dash == "-" => {}
                Some(Arg::Value(operand)) => {
                    operands.push(operand);
                    break;
                }
                None => break,
            }
        }
        operands.extend(parser.raw_args().map_err(|_| Misuse(None))?);
        // The edition decides on the rest, wherever it stands among the options.
        self.apply_own(own)?;
        let speaks_to_nmake = Dialect::new(self.edition).accepts_nmake_arguments();
        if has_capital_k && !speaks_to_nmake {
            return Err(Misuse(Some(Cause::UnknownOption.about(b"K"))));
        }
        for operand in operands.into_iter().map(OsString::into_vec) {
            if speaks_to_nmake && operand.starts_with(b"error 0 $(MAKEVERSION:") {
                return Ok(Request::Decline);
            }
            if !(speaks_to_nmake && is_nmake_target(&operand)) {
                self.operand(operand);
            }
        }
        Ok(Request::Build)
    }

    fn short_option(&mut self, letter: char, parser: &mut Parser) -> Result<(), Misuse> {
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
            '?' => return Err(Misuse(None)),
            _ => {
                spelling.extend(parser.optional_value().unwrap_or_default().into_vec());
                return Err(Misuse(Some(Cause::UnknownOption.about(&spelling[1..]))));
            }
        }
        self.handed_down.push(spelling);
        Ok(())
    }

    fn long_option(&mut self, name: &str, parser: &mut Parser) -> Result<(), Misuse> {
        let short: &[u8] = match name {
            "in-place-of" => return value_of(name, parser).map(drop),
            _ if "debug-symbols".starts_with(name) => b"-G",
            _ if "strip-symbols".starts_with(name) => b"-S",
            _ => return Err(Misuse(None)),
        };
        let value = parser.optional_value().map_or_else(|| b"1".to_vec(), OsString::into_vec);
        self.defaults.push((format!("-{name}").into_bytes(), value));
        self.handed_down.push(short.to_vec());
        Ok(())
    }

    fn operand(&mut self, operand: Vec<u8>) {
        let assignment = operand.split_once_str("=");
        // Under `-r` a target may name a leaf, so `recurse` chooses which ones to hand down.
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

fn version() -> Request {
    let version = env!("CARGO_PKG_VERSION");
    Request::Print(format!("mamake (MAM reference interpreter) {version}\n"))
}

fn value_of(option: &str, parser: &mut Parser) -> Result<Vec<u8>, Misuse> {
    let missing = |_| Misuse(Some(Cause::OptionValueExpected.about(option.as_bytes())));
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
