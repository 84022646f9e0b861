//! Potato Make. Guile runs the script with the modules in `scheme/`, and hands over a graph for each
//! goal. It lives on while that is built, and runs the recipes that are procedures.

mod build;
mod guile;
mod keep;
mod message;

use std::env;
use std::io::{self, BufReader, PipeReader, PipeWriter, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;

use bstr::ByteSlice;
use mamake::Ending;
use mamake::internals::files::{age_of, same_file};
use mamake::internals::text::path;
use rustix::io::{FdFlags, fcntl_setfd};
use signal_hook::consts::SIGPIPE;

use crate::fault::{Fault, Result};
use crate::plan::Plan;
use crate::session::{Session, set_environment};
use crate::source::{self, Environment, World};
use crate::writer;

pub fn main(session: &Session, arguments: Vec<Vec<u8>>, emit: Option<&Path>) -> Result<()> {
    run_script(session, &[], &arguments, emit)
}

/// Under the name `guile`, as the first lines of a script start it. Other work is the real one's.
pub fn as_guile(session: &Session, arguments: Vec<Vec<u8>>) -> Result<()> {
    let Some(place) = guile::place_of_script(session, &arguments) else {
        return guile::pass_on(&arguments);
    };
    let (options, arguments) = arguments.split_at(place);
    let options: Vec<Vec<u8>> = options.iter().filter(|word| *word != b"-s").cloned().collect();
    run_script(session, &options, arguments, None)
}

/// The script is the first of `arguments`, and `options` are for Guile.
fn run_script(
    session: &Session,
    options: &[Vec<u8>],
    arguments: &[Vec<u8>],
    emit: Option<&Path>,
) -> Result<()> {
    let usage = "name a script: mamfrom potato SCRIPT [ARGUMENT]...";
    let script = arguments.first().ok_or_else(|| Fault::new(usage).with_status(2))?;
    let unreadable = || Fault::system(format!("cannot read {}", script.as_bstr()));
    let text = source::text(script, &session.read(script).map_err(unreadable())?)?;
    let whole_path = std::path::absolute(path(script)).map_err(unreadable())?;
    let fields = [whole_path.as_os_str().as_bytes(), &text];
    let fields = bstr::join("\0", fields.into_iter().chain(arguments.iter().map(Vec::as_slice)));

    let pipes = io::pipe().and_then(|requests| Ok((requests, io::pipe()?)));
    let ((their_input, requests), (replies, their_output)) =
        pipes.map_err(Fault::system("cannot make a pipe"))?;
    // Bytes that are not UTF-8 pass through Latin-1 unchanged.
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
    if emit.is_some() {
        // What the script prints is no part of a Mamfile on standard output.
        command.stdout(io::stderr());
    } else {
        environment = session.with_own("guile", environment)?;
    }
    set_environment(&mut command, &environment);
    let_children_inherit([&their_input, &their_output])?;
    let (status, outcome) = session.attend(command, false, |_| {
        drop((their_input, their_output));
        // If Guile has ended already, its status will tell.
        let _ = (&requests).write_all(&[start.as_bytes(), &fields, b"\0"].concat());
        Ok(serve(session, (requests, replies), environment, emit))
    })?;
    match (outcome?, status.code()) {
        (true, Some(0)) => Ok(()),
        (false, Some(0)) => {
            Err(Fault::new(format!("{} has ended before execute", script.as_bstr())))
        }
        (_, Some(code)) => Err(Fault::silent(Ending::Status(code as u8))),
        // A reader such as `head` has seen enough.
        (_, None) if status.signal() == Some(SIGPIPE) => Err(Fault::silent(Ending::Status(1))),
        (_, None) => Err(Fault::new(format!("Guile has ended with {status}"))),
    }
}

fn let_children_inherit(pipes: [&dyn AsFd; 2]) -> Result<()> {
    let done = pipes.iter().try_for_each(|pipe| fcntl_setfd(pipe, FdFlags::empty()));
    done.map_err(io::Error::from).map_err(Fault::system("cannot hand on a pipe"))
}

/// Builds each graph that comes, or writes the first. Returns false if it was to write, and none came.
fn serve(
    session: &Session,
    (mut requests, replies): (PipeWriter, PipeReader),
    environment: Environment,
    emit: Option<&Path>,
) -> Result<bool> {
    let_children_inherit([&requests, &replies])?;
    let exchange = exchange(requests.as_raw_fd(), replies.as_raw_fd());
    let (mut replies, first_folder) =
        (BufReader::new(replies), env::current_dir().unwrap_or_default());
    let emit = emit
        .map(|file| if file == Path::new("-") { file.to_owned() } else { first_folder.join(file) });
    while let Some(mut build) =
        message::read(&mut replies).map_err(Fault::system("cannot read the script's rules"))?
    {
        let folder = path(&build.folder);
        if !same_file(folder, Path::new(".")) {
            env::set_current_dir(folder)
                .map_err(Fault::system(format!("cannot enter {}", folder.display())))?;
        }
        for node in &mut build.graph.nodes {
            node.date = age_of(&node.name);
        }
        if let Some(file) = emit {
            return writer::kept::save(&keep::keep(session, build)?, &file).map(|()| true);
        }
        let (steps, environment) = (build::steps(&build, &exchange), environment.clone());
        let plan = Plan { steps, environment, slots: 1, keeps_going: build.keeps_going };
        let is_well = writer::direct::run(session, &plan)?;
        let _ = requests.write_all(if is_well { b"#t\n" } else { b"#f\n" });
    }
    Ok(emit.is_none())
}

/// The shell functions by which a step asks Guile, and keeps the pipes from a command.
fn exchange(requests: i32, replies: i32) -> String {
    // Not every shell knows higher numbers.
    let (ask, hear, close) = if requests.max(replies) < 10 {
        (
            format!(">&{requests}"),
            format!("<&{replies}"),
            format!("exec {requests}>&- {replies}<&-"),
        )
    } else {
        (format!(">/dev/fd/{requests}"), format!("</dev/fd/{replies}"), ":".to_owned())
    };
    format!(
        "mamfrom_exchange() {{ echo \"$1\" {ask} && IFS= read -r mamfrom_answer {hear}; }}\n\
         mamfrom_close() {{ {close}; }}\n"
    )
}
