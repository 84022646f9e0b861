//! A `mamake` without the module `extras`, which adds options such as `--trace`. A test uses this
//! program to show that the language does not depend on that module.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use crate::language::build::Build;
use crate::language::hooks::Hooks;
use crate::language::options::Options;
use crate::language::{interpreter, recursion};
use crate::system::console::Console;
use crate::{Ending, build_or_reply};

struct NoExtras;

impl Hooks for NoExtras {}

pub fn run_language_alone(arguments: Vec<OsString>) -> Ending {
    let mut arguments = arguments.into_iter();
    let mut options = Options::new(arguments.next().unwrap_or_default().into_vec());
    let parsed = options.take_options(arguments, &mut |_, _| Ok(false));
    let parsed = parsed.and_then(|operands| {
        options.choose_edition(None)?;
        options.take_operands(operands)
    });
    let console = Console::new(options.label(), options.debug_level, |_| String::new());
    build_or_reply(parsed, &options, &console, |()| {
        let mut build = Build::new(&options, &console)?;
        match &options.leaf_pattern {
            Some(pattern) => recursion::make_leaves(&mut build, pattern),
            None => interpreter::interpret(&mut build, &mut NoExtras).map(drop),
        }
    })
}
