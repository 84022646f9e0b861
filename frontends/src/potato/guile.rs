//! Finds Guile and starts it with our Scheme modules. It also supports running this program under
//! the name `guile`.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use bstr::ByteSlice;
use mamake_common::files::{programs_in, same_file};
use mamake_common::signals::{sigpipe_was_ignored, start_by_fork};
use mamake_common::text::path;

use crate::error::{Error, Result};
use crate::source::World;

const NAMES: [&[u8]; 4] = [b"guile-3.0", b"guile3.0", b"guile3", b"guile"];
const ADVICE: &str = "Guile 3 is needed: install the package guile-3.0, or guile";

/// The source code of our Scheme modules. Each module must come after the modules that it uses.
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

/// Searches `PATH` for each of `names` in turn, and returns the first program that is not `mamfrom`
/// itself or a link to it.
fn find(names: &[&[u8]]) -> Result<PathBuf> {
    let us = env::current_exe().unwrap_or_default();
    let is_ours = |file: &PathBuf| {
        same_file(file, &us) || file.canonicalize().is_ok_and(|real| real.ends_with("mamfrom"))
    };
    let search_path = env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    let mut programs = names.iter().flat_map(|name| programs_in(&search_path, name));
    // Prefix a relative path with `./`, because `Command` would search `PATH` again for a bare
    // name.
    let found = programs.find(|file| !is_ours(file)).map(|file| path(b".").join(file));
    found.ok_or_else(|| Error::new(ADVICE).with_status(2))
}

/// Returns a command that starts Guile. That Guile process reads Scheme code from the file
/// descriptor `input`, and evaluates it. The code can refer to the input port as `mamfrom-input`.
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

/// Given the command line of `guile`, returns the index of the script argument if that script uses
/// Potato Make.
pub fn index_of_script(world: &dyn World, arguments: &[Vec<u8>]) -> Option<usize> {
    let mut index = 0;
    loop {
        index += match &arguments.get(index)?[..] {
            b"-L" | b"-C" => 2,
            b"-s" | b"-q" | b"--no-auto-compile" | b"--debug" => 1,
            option if option.starts_with(b"-") => return None,
            // Only a regular file is checked, because reading a pipe would consume the script.
            file if !path(file).is_file() => return None,
            file => {
                let words: Vec<u8> =
                    bstr::join(" ", world.read(file).ok()?.fields_with(char::is_whitespace));
                return if words.contains_str("(potato make)") { Some(index) } else { None };
            }
        };
    }
}

/// Replaces this process with the real Guile. This function returns only if that fails.
pub fn exec_real_guile(arguments: &[Vec<u8>]) -> Result<()> {
    let mut command = Command::new(find(&[b"guile"]).or_else(|_| find(&NAMES))?);
    start_by_fork(&mut command, sigpipe_was_ignored());
    let error = command.args(arguments.iter().map(|word| path(word))).exec();
    Err(Error::system("cannot run Guile")(error))
}
