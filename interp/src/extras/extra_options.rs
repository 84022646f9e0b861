//! Parses the long options that the reference has and the original lacks.
//!
//! Each of these options sets an environment variable, and so reaches every run of a recursive build.
//! They cannot be passed on in `%{MAMAKEARGS}`, because a recursive action may give that value to the
//! original `mamake`, which would refuse them.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use lexopt::Parser;
use mamake_common::text;

use super::trace::TraceFile;
use crate::language::dialect::AdoptedClauses;
use crate::language::options::{Execution, NoBuild, Options, value_of};

pub const ADOPT_VARIABLE: &str = "MAMAKE_ADOPT";
const GRAPH_VARIABLE: &str = "MAMAKE_GRAPH";
pub const MAX_WARNINGS_VARIABLE: &str = "MAMAKE_MAX_WARNINGS";
const MODE_VARIABLE: &str = "MAMAKE_MODE";
pub const SCHEDULE_VARIABLE: &str = "MAMAKE_SCHEDULE";
const TRACE_VARIABLE: &str = "MAMAKE_TRACE";
const WHAT_IF_VARIABLE: &str = "MAMAKE_WHAT_IF";
const WHY_VARIABLE: &str = "MAMAKE_WHY";

/// The long options as the command line gives them, before the environment is taken into account.
#[derive(Default)]
pub struct LongOptions {
    edition: Option<Vec<u8>>,
    schedule: Option<Vec<u8>>,
    trace: Option<Vec<u8>>,
    what_if: Vec<Vec<u8>>,
    why: Option<Vec<u8>>,
    mode: Option<Vec<u8>>,
    graph_of: Option<Vec<u8>>,
}

impl LongOptions {
    /// Takes the option `name` and its value. Returns false if it is not one of these options.
    pub fn take(&mut self, name: &str, parser: &mut Parser) -> Result<bool, NoBuild> {
        match name {
            "help" => return Err(NoBuild::Print(include_str!("help.txt").into())),
            "manual" => return Err(NoBuild::Print(include_str!("../../mamake.1").into())),
            "edition" => self.edition = Some(value_of(name, parser)?),
            "schedule" => self.schedule = Some(value_of(name, parser)?),
            "trace" => self.trace = Some(value_of(name, parser)?),
            "what-if" => self.what_if.push(value_of(name, parser)?),
            "in-place-of" => drop(value_of(name, parser)?),
            "why" => self.why = Some(b"1".to_vec()),
            "graph" => {
                self.mode = Some(b"graph".to_vec());
                self.graph_of = parser.optional_value().map(OsString::into_vec);
            }
            "touch" | "list" => self.mode = Some(name.as_bytes().to_vec()),
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// What a dry run does instead of printing actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Touch,
    List,
    Graph,
}

pub struct ExtraOptions {
    pub why: bool,
    /// The files of `--what-if` as absolute paths, one to a line.
    pub what_if: Vec<u8>,
    pub mode: Option<Mode>,
    /// The target of `--graph=TARGET`, or empty if the whole graph is wanted.
    pub graph_of: Vec<u8>,
    pub trace: Option<TraceFile>,
    /// The most warnings that one run may print about constructs which the current strict level allows
    /// but warns about. `None` means no limit.
    pub max_warnings: Option<usize>,
}

impl ExtraOptions {
    /// Parses the whole command line. The options of the language itself go into `options`.
    pub fn parse(
        arguments: impl Iterator<Item = OsString>,
        options: &mut Options,
    ) -> Result<ExtraOptions, NoBuild> {
        let mut given = LongOptions::default();
        let operands =
            options.take_options(arguments, &mut |name, parser| given.take(name, parser))?;

        options.export_or_inherit(SCHEDULE_VARIABLE, given.schedule);
        let trace = choose_trace(options, given.trace);
        options.choose_edition(given.edition)?;
        let adopted_clauses = options.export_or_inherit(ADOPT_VARIABLE, None);
        options.adopted_clauses = AdoptedClauses::named(&adopted_clauses);
        let max_warnings = env::var(MAX_WARNINGS_VARIABLE).ok().and_then(|max| max.parse().ok());
        let why = !options.export_or_inherit(WHY_VARIABLE, given.why).is_empty();
        let what_if = choose_what_if(options, &given.what_if);

        // Ignore `--touch` if the user has also given `-n` or `--what-if`, which must not change any
        // file. This applies only to a `--touch` on this command line. A recursive run inherits
        // `--touch` through the environment and always gets `-n` from its parent, but must still touch
        // its targets.
        let is_read_only = options.execution != Execution::Everything || !what_if.is_empty();
        if is_read_only && given.mode.as_deref() == Some(b"touch") {
            given.mode = None;
        }
        let mode_name = options.export_or_inherit(MODE_VARIABLE, given.mode);
        let mode = match &mode_name[..] {
            b"touch" => Some(Mode::Touch),
            b"list" => Some(Mode::List),
            b"graph" | b"graphs" => Some(Mode::Graph),
            _ => None,
        };

        // Treat the TARGET of `--graph=TARGET` like a target on the command line, so that it is an
        // error if no rule has that name.
        if options.leaf_pattern.is_none() {
            options.targets.extend(given.graph_of.clone());
        }
        let graph_of = options.export_or_inherit(GRAPH_VARIABLE, given.graph_of);

        let extra_options = ExtraOptions { why, what_if, mode, graph_of, trace, max_warnings };
        extra_options.set_up_dry_run(options, mode_name == b"graphs");
        options.take_operands(operands)?;
        Ok(extra_options)
    }

    /// Turns the run into the kind of dry run that these options need, if they need one.
    fn set_up_dry_run(&self, options: &mut Options, graphs_every_mamfile: bool) {
        if self.implies_dry_run() && options.execution == Execution::Everything {
            options.execution = Execution::OnlyRecursion;
            // Pass `-n` on to recursive runs, so that they run no action even if they use the
            // original `mamake`.
            options.handed_down.insert(0, b"-n".to_vec());
        }
        if self.is_overview() {
            // A missing source must not cut the list or the graph short.
            options.keep_going = true;
            // `--list` and `--graph` normally cover only the current Mamfile. So do not start the
            // recursive runs of `mamake` that other dry runs start.
            if options.leaf_pattern.is_none() && !graphs_every_mamfile {
                options.execution = Execution::Nothing;
            }
        }
    }

    /// Whether `--touch`, `--list`, `--graph` or `--what-if` is in effect.
    pub fn implies_dry_run(&self) -> bool {
        self.mode.is_some() || !self.what_if.is_empty()
    }

    /// Whether `--list` or `--graph` is in effect.
    pub fn is_overview(&self) -> bool {
        matches!(self.mode, Some(Mode::List | Mode::Graph))
    }
}

fn choose_trace(options: &mut Options, given: Option<Vec<u8>>) -> Option<TraceFile> {
    let owns_brackets = given.is_some();
    let name = given.unwrap_or_else(|| options.export_or_inherit(TRACE_VARIABLE, None));
    if !owns_brackets && name.is_empty() {
        return None;
    }
    let path = absolute(options, &name);
    Some(TraceFile { path: options.export_or_inherit(TRACE_VARIABLE, Some(path)), owns_brackets })
}

fn choose_what_if(options: &mut Options, given: &[Vec<u8>]) -> Vec<u8> {
    let files = bstr::join("\n", given.iter().map(|file| absolute(options, file)));
    let files = if files.is_empty() { None } else { Some(files) };
    options.export_or_inherit(WHAT_IF_VARIABLE, files)
}

/// Makes `file` absolute. A relative `file` is taken as relative to the folder of `-C`. Recursive
/// runs work in other folders, where a relative path would name a different file.
fn absolute(options: &Options, file: &[u8]) -> Vec<u8> {
    let folder = text::path(options.directory.as_deref().unwrap_or(b"."));
    let path = folder.canonicalize().unwrap_or_default().join(text::path(file));
    path.components().collect::<PathBuf>().into_os_string().into_vec()
}
