//! Finding Guile, standing in for it, and starting it with our modules.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use bstr::ByteSlice;
use mamake_common::files::{programs_in, same_file};
use mamake_common::signals::{sigpipe_was_ignored, start_by_fork};
use mamake_common::text::path;

use crate::fault::{Fault, Result};
use crate::source::World;

const NAMES: [&[u8]; 4] = [b"guile-3.0", b"guile3.0", b"guile3", b"guile"];
const ADVICE: &str = "Guile 3 is needed: install the package guile-3.0, or guile";

/// Each after those that it uses.
pub const MODULES: &str = concat!(
    "(define mamfrom-version \"",
    env!("CARGO_PKG_VERSION"),
    "\")",
    include_str!("scheme/places.scm"),
    include_str!("scheme/options.scm"),
    include_str!("scheme/makevars.scm"),
    include_str!("scheme/recipes.scm"),
    include_str!("scheme/rules.scm"),
    include_str!("scheme/graph.scm"),
    include_str!("scheme/frozen.scm"),
    include_str!("scheme/link.scm"),
    include_str!("scheme/make.scm"),
    include_str!("scheme/script.scm"),
);

/// The first in `PATH` under one of `names` that is no link to this program.
fn find(names: &[&[u8]]) -> Result<PathBuf> {
    let us = env::current_exe().unwrap_or_default();
    let is_ours = |file: &PathBuf| {
        same_file(file, &us) || file.canonicalize().is_ok_and(|real| real.ends_with("mamfrom"))
    };
    let search_path = env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    let mut programs = names.iter().flat_map(|name| programs_in(&search_path, name));
    // Without a `/`, a program in the working folder would be looked for again.
    let found = programs.find(|file| !is_ours(file)).map(|file| path(b".").join(file));
    found.ok_or_else(|| Fault::new(ADVICE).with_status(2))
}

/// A Guile that evaluates what it reads from the descriptor `input`, its `mamfrom-input`.
pub fn reading_from(input: i32, options: &[Vec<u8>]) -> Result<Command> {
    let mut command = Command::new(find(&NAMES)?);
    let code = format!(
        r#"(when (< (string->number (major-version)) 3)
             (display "potato: {ADVICE}\n" (current-error-port))
             (exit 2))
           (define mamfrom-input (fdopen {input} "r"))
           (set-port-encoding! mamfrom-input "UTF-8")
           (let ((port mamfrom-input))
             (do ((form (read port) (read port))) ((eof-object? form)) (primitive-eval form)))"#
    );
    command.args(options.iter().map(|word| path(word)));
    command.args(["--no-auto-compile", "-c", &code]);
    Ok(command)
}

/// For a run under the name `guile`: the index of a script among `arguments` that uses Potato Make.
pub fn index_of_script(world: &dyn World, arguments: &[Vec<u8>]) -> Option<usize> {
    let mut index = 0;
    loop {
        index += match &arguments.get(index)?[..] {
            b"-L" | b"-C" => 2,
            b"-s" | b"-q" | b"--no-auto-compile" | b"--debug" => 1,
            option if option.starts_with(b"-") => return None,
            // Reading would empty a pipe.
            file if !path(file).is_file() => return None,
            file => {
                let words: Vec<u8> =
                    bstr::join(" ", world.read(file).ok()?.fields_with(char::is_whitespace));
                return words.contains_str("(potato make)").then_some(index);
            }
        };
    }
}

/// Becomes the real Guile. It returns only if it cannot.
pub fn pass_on(arguments: &[Vec<u8>]) -> Result<()> {
    let mut command = Command::new(find(&[b"guile"]).or_else(|_| find(&NAMES))?);
    start_by_fork(&mut command, sigpipe_was_ignored());
    let error = command.args(arguments.iter().map(|word| path(word))).exec();
    Err(Fault::system("cannot run Guile")(error))
}
