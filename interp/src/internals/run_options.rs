//! Reads a `mamake` command line with the interpreter's own parser, without starting a run.

use std::ffi::OsString;

use crate::diagnostic::{Cause, Diagnostic};
use crate::extras::extra_options::LongOptions;
use crate::language::options::{Execution, NoBuild, Options, option_parser};

/// The options that `mamtest` needs to know about when it starts an implementation.
pub struct RunOptions {
    /// The job count of the last `-j`, if there is one. It is at least 1.
    pub jobs: Option<usize>,
    /// Whether `-n` or `-N` is given.
    pub is_dry: bool,
}

impl RunOptions {
    /// `arguments` does not include the name of the program. Options that the reference does not know
    /// are skipped, because the command line may be meant for another implementation.
    pub fn parse(arguments: &[OsString]) -> RunOptions {
        let mut options = Options::default();
        let mut long_options = LongOptions::default();
        let mut parser = option_parser(arguments.iter().cloned());
        loop {
            match options
                .take_next_option(&mut parser, &mut |name, parser| long_options.take(name, parser))
            {
                Ok(Some(_operands)) => break,
                Err(NoBuild::Misuse(Some(error))) if is_missing_job_count(&error) => {
                    options.job_limit = Some(1);
                }
                Ok(None) | Err(_) => {}
            }
        }
        RunOptions {
            jobs: options.job_limit.map(|jobs| jobs.max(1)),
            is_dry: options.execution != Execution::Everything,
        }
    }
}

fn is_missing_job_count(error: &Diagnostic) -> bool {
    matches!(error.cause, Cause::OptionValueExpected) && error.subject.as_deref() == Some(b"j")
}
