//! The front end for Potato Make. Guile runs the script with the modules in `scheme/`, and sends us
//! a graph for each goal. Guile keeps running while we build the graph, so that it can run the
//! recipes that are Scheme procedures.

mod build;
mod guile;
mod link;
mod message;
mod translate;

use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::{env, io};

use bstr::ByteSlice;
use link::Link;
use mamake::Ending;
use mamake_common::text::path;
use signal_hook::consts::SIGPIPE;

use crate::emit;
use crate::error::{Error, Result};
use crate::script::may_call;
use crate::session::Session;
use crate::source::{self, World};

pub fn main(session: &Session, arguments: Vec<Vec<u8>>, emit: Option<&Path>) -> Result<()> {
    run_script(session, &[], &arguments, emit)
}

/// Handles a run of this program under the name `guile`. That happens when a script starts `guile`
/// from its `#!` header. Anything other than a Potato Make script is passed on to the real Guile.
pub fn as_guile(session: &Session, arguments: Vec<Vec<u8>>) -> Result<()> {
    let Some(index) = guile::index_of_script(session, &arguments) else {
        return guile::exec_real_guile(&arguments);
    };
    let (options, arguments) = arguments.split_at(index);
    let options: Vec<Vec<u8>> = options.iter().filter(|word| *word != b"-s").cloned().collect();
    run_script(session, &options, arguments, None)
}

/// Runs the script that is the first of `arguments`. `options` are passed to Guile itself.
fn run_script(
    session: &Session,
    options: &[Vec<u8>],
    arguments: &[Vec<u8>],
    emit: Option<&Path>,
) -> Result<()> {
    let usage = "name a script: mamfrom potato SCRIPT [ARGUMENT]...";
    let script = arguments.first().ok_or_else(|| Error::new(usage).with_status(2))?;
    let unreadable = || Error::system(format!("cannot read {}", script.as_bstr()));
    let text = source::text(script, &session.read(script).map_err(unreadable())?)?;
    let whole_path = std::path::absolute(path(script)).map_err(unreadable())?;
    let fields = [whole_path.as_os_str().as_bytes(), &text];
    let fields = bstr::join("\0", fields.into_iter().chain(arguments.iter().map(Vec::as_slice)));

    let pipes = io::pipe().and_then(|requests| Ok((requests, io::pipe()?)));
    let ((their_input, requests), (replies, their_output)) =
        pipes.map_err(Error::system("cannot make a pipe"))?;
    // If the input is not UTF-8, Guile reads and writes it as Latin-1, which preserves every byte.
    let encoding = if fields.is_utf8() { "UTF-8" } else { "ISO-8859-1" };
    let start = format!(
        "{}(main (@@ (guile-user) mamfrom-input) (fdopen {} \"w\") \"{encoding}\" {} {})",
        guile::MODULES,
        their_output.as_raw_fd(),
        if emit.is_some() { "#t" } else { "#f" },
        arguments.len(),
    );
    let mut command = guile::reading_from(their_input.as_raw_fd(), options)?;
    let mut environment = session.environment();
    // Skip the `#!` ... `!#` header. The word `guile` in that header does not mean that the script
    // starts Guile recursively.
    let body = text.split_once_str("\n!#").map_or(&text[..], |(_, body)| body);
    if emit.is_some() {
        // Send the script's output to standard error, because the Mamfile may go to standard
        // output.
        command.stdout(io::stderr());
    } else if may_call(body, "guile") {
        let search_path = environment.entry(b"PATH".to_vec()).or_insert(b"/usr/bin:/bin".to_vec());
        *search_path = [&session.folder_with_link("guile")?[..], b":", search_path].concat();
        command.env("PATH", path(search_path));
    }
    let their_pipes = vec![their_input.into(), their_output.into()];
    let (status, is_served) = session.run_child(command, their_pipes, |_| {
        let mut link = Link::new(requests, replies, environment);
        link.send(&[start.as_bytes(), &fields, b"\0"].concat());
        serve(session, link, emit)
    })?;
    match (is_served, status.code()) {
        (true, Some(0)) => Ok(()),
        (false, Some(0)) => {
            Err(Error::new(format!("{} has ended before execute", script.as_bstr())))
        }
        (_, Some(code)) => Err(Error::silent(Ending::Status(code as u8))),
        // A program such as `head` has closed the pipe, which needs no message.
        (_, None) if status.signal() == Some(SIGPIPE) => Err(Error::reported()),
        (_, None) => Err(Error::new(format!("Guile has ended with {status}"))),
    }
}

/// Builds each graph that Guile sends or, with `emit`, writes the first one as a Mamfile. Returns
/// false if a Mamfile was requested but the script ended without sending a graph.
fn serve(session: &Session, mut link: Link, emit: Option<&Path>) -> Result<bool> {
    let first_folder = env::current_dir().unwrap_or_default();
    while let Some(plan) = link.receive()? {
        if let Some(file) = emit {
            let file =
                if file == Path::new("-") { file.to_owned() } else { first_folder.join(file) };
            let translation = translate::translate(session, plan, link.has_changed)?;
            return emit::file::save(&translation, &file).map(|()| true);
        }
        match build::make(session, &mut link, &plan) {
            Err(_) if link.has_ended => break,
            outcome => link.send(if outcome? { b"#t\n" } else { b"#f\n" }),
        }
    }
    Ok(emit.is_none())
}
