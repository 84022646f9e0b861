//! The long options that the original lacks.
//!
//! Each sets a variable of the environment, and so reaches every run below this one.
//! `MAMAKEARGS` could not carry them: it may reach the original, which would refuse them.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use crate::diagnostic::Cause;
use crate::language::dialect::{AdoptedClauses, Edition};
use crate::language::options::{Execution, NoBuild, Options, value_of};
use crate::text;

pub const ADOPT_VARIABLE: &str = "MAMAKE_ADOPT";
const EDITION_VARIABLE: &str = "MAMAKE_EDITION";
const GRAPH_VARIABLE: &str = "MAMAKE_GRAPH";
pub const MAX_WARNINGS_VARIABLE: &str = "MAMAKE_MAX_WARNINGS";
const MODE_VARIABLE: &str = "MAMAKE_MODE";
pub const SCHEDULE_VARIABLE: &str = "MAMAKE_SCHEDULE";
const TRACE_VARIABLE: &str = "MAMAKE_TRACE";
const WHAT_IF_VARIABLE: &str = "MAMAKE_WHAT_IF";
const WHY_VARIABLE: &str = "MAMAKE_WHY";

/// What a dry run does in place of printing actions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Touch,
    List,
    Graph,
}

pub struct ExtraOptions {
    pub why: bool,
    /// Absolute paths, one to a line.
    pub what_if: Vec<u8>,
    pub mode: Option<Mode>,
    /// The only rule whose part of the graph is wanted, unless it is empty.
    pub graph_of: Vec<u8>,
    /// The trace's file, and whether this run begins it.
    pub trace: Option<(Vec<u8>, bool)>,
    /// How many warnings about tolerated constructs one run may print.
    pub max_warnings: Option<usize>,
}

impl ExtraOptions {
    /// Reads the whole command line, and leaves the language's part in `options`.
    pub fn parse(
        arguments: impl Iterator<Item = OsString>,
        options: &mut Options,
    ) -> Result<ExtraOptions, NoBuild> {
        let (mut edition, mut schedule, mut trace) = (None, None, None);
        let (mut what_if, mut why, mut mode, mut graph_of) = (Vec::new(), None, None, None);
        let operands = options.take_options(arguments, &mut |name, parser| {
            match name {
                "help" => return Err(NoBuild::Print(include_str!("help.txt").into())),
                "manual" => return Err(NoBuild::Print(include_str!("../../mamake.1").into())),
                "edition" => edition = Some(value_of(name, parser)?),
                "schedule" => schedule = Some(value_of(name, parser)?),
                "trace" => trace = Some(value_of(name, parser)?),
                "what-if" => what_if.push(value_of(name, parser)?),
                "in-place-of" => drop(value_of(name, parser)?),
                "why" => why = Some(b"1".to_vec()),
                "graph" => {
                    mode = Some(b"graph".to_vec());
                    graph_of = parser.optional_value().map(OsString::into_vec);
                }
                "touch" | "list" => mode = Some(name.as_bytes().to_vec()),
                _ => return Ok(false),
            }
            Ok(true)
        })?;

        setting(options, SCHEDULE_VARIABLE, schedule);
        let begins_trace = trace.is_some();
        let trace = trace.unwrap_or_else(|| setting(options, TRACE_VARIABLE, None));
        let trace = (begins_trace || !trace.is_empty()).then(|| absolute(options, &trace));
        let trace = trace.map(|file| (setting(options, TRACE_VARIABLE, Some(file)), begins_trace));
        let edition = setting(options, EDITION_VARIABLE, edition);
        if !edition.is_empty() {
            let unknown = || NoBuild::Misuse(Some(Cause::UnknownEdition.about(&edition)));
            options.edition = Edition::named(&edition).ok_or_else(unknown)?;
        }

        options.adopted_clauses = AdoptedClauses::named(&setting(options, ADOPT_VARIABLE, None));
        let max_warnings = env::var(MAX_WARNINGS_VARIABLE).ok().and_then(|max| max.parse().ok());

        let why = !setting(options, WHY_VARIABLE, why).is_empty();
        let files = bstr::join("\n", what_if.iter().map(|file| absolute(options, file)));
        let what_if = setting(options, WHAT_IF_VARIABLE, (!files.is_empty()).then_some(files));
        // `--touch -n` touches nothing. An inherited mode stands, as its `-n` is the one added below.
        let is_only_asking = options.execution != Execution::Everything || !what_if.is_empty();
        let mode = mode.filter(|mode| !(is_only_asking && mode == b"touch"));
        let mode = setting(options, MODE_VARIABLE, mode);
        let descends = mode == b"graphs";
        let mode = match &mode[..] {
            b"touch" => Some(Mode::Touch),
            b"list" => Some(Mode::List),
            b"graph" | b"graphs" => Some(Mode::Graph),
            _ => None,
        };

        // As a named target, it is an error if no rule has it.
        options.targets.extend(graph_of.clone().filter(|_| options.leaf_pattern.is_none()));
        let graph_of = setting(options, GRAPH_VARIABLE, graph_of);
        let extra_options = ExtraOptions { why, what_if, mode, graph_of, trace, max_warnings };
        if extra_options.is_advisory() && options.execution == Execution::Everything {
            // Handed down too, so that even the original would run no action.
            options.execution = Execution::OnlyRecursion;
            options.handed_down.insert(0, b"-n".to_vec());
        }
        // A missing source is no reason to cut an overview short, and it is of one Mamfile alone.
        options.keep_going |= extra_options.is_overview();
        if extra_options.is_overview() && options.leaf_pattern.is_none() && !descends {
            options.execution = Execution::Nothing;
        }
        options.take_operands(operands).map(|()| extra_options)
    }

    /// Whether the run is a dry one for the sake of advice.
    pub fn is_advisory(&self) -> bool {
        self.mode.is_some() || !self.what_if.is_empty()
    }

    pub fn is_overview(&self) -> bool {
        matches!(self.mode, Some(Mode::List | Mode::Graph))
    }
}

/// As seen from the folder of `-C`. Other runs work in other folders.
fn absolute(options: &Options, file: &[u8]) -> Vec<u8> {
    let folder = text::path(options.directory.as_deref().unwrap_or(b"."));
    let path = folder.canonicalize().unwrap_or_default().join(text::path(file));
    path.components().collect::<PathBuf>().into_os_string().into_vec()
}

/// The `given` value, which it exports, or else the environment's.
fn setting(options: &mut Options, variable: &'static str, given: Option<Vec<u8>>) -> Vec<u8> {
    options.exports.extend(given.clone().map(|value| (variable, value)));
    given.or_else(|| env::var_os(variable).map(OsStringExt::into_vec)).unwrap_or_default()
}
