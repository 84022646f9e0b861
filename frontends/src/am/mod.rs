//! am, a very small make. Its document is the authority; see `docs/frontends.md`.

mod reader;

use std::path::Path;

use bstr::ByteSlice;
use mamake::Ending;

use crate::fault::{Fault, Result, tell};
use crate::graph::{Making, Node};
use crate::kept::{self, Kept};
use crate::plan::{self, FAIL, Plan};
use crate::session::Session;
use crate::shell::{self, Phrase, quoted};
use crate::source::World;
use crate::writer;
use reader::{Command, Makefile};

pub fn main(session: &Session, arguments: Vec<Vec<u8>>, emit: Option<&Path>) -> Result<()> {
    let Some((file, goals)) =
        arguments.split_first().filter(|(_, goals)| goals.len() < 2 || emit.is_some())
    else {
        tell("usage: am makefile [target]");
        return Err(Fault::silent(Ending::Status(2)));
    };
    let makefile = Makefile::read(session, file)?;
    if let Some(file) = emit {
        return writer::kept::save(&keep(&makefile, session, goals)?, file);
    }
    let graph = makefile.graph(session, goals)?;
    let steps = plan::one_by_one(&graph, |node| code_for(&makefile, node));
    let plan = Plan { steps, environment: makefile.macros, slots: 1, keeps_going: false };
    if writer::direct::run(session, &plan)? {
        return Ok(());
    }
    Err(Fault::silent(Ending::Status(1)))
}

pub fn lower_first_rule(world: &dyn World) -> Result<Kept> {
    keep(&Makefile::read(world, b"makefile")?, world, &[])
}

fn code_for(makefile: &Makefile, node: &Node) -> Option<Vec<u8>> {
    let place = node.origin.as_ref().map(|origin| format!("{origin}: ")).unwrap_or_default();
    let name = node.name.as_bstr();
    let code = |Command { text, is_silent, may_fail, origin, .. }: &Command| {
        let echo = if *is_silent { Vec::new() } else { shell::echo(&quoted(text)) };
        let complaint = quoted(
            format!("am: {origin}: the command for '{name}' has failed with status ").as_bytes(),
        );
        let failure = [b"{ printf '%s\\n' ", &complaint[..], b"$? >&2; ", FAIL, b"}"].concat();
        [
            &echo[..],
            b"/bin/sh -c ",
            &quoted(text),
            b" || ",
            if *may_fail { b":" } else { &failure },
            b"\n",
        ]
        .concat()
    };
    match node.making {
        Making::Recipe(rule) => Some(bstr::concat(makefile.commands(rule).iter().map(code))),
        Making::Source => Some(
            [
                &shell::complaint(&format!("am: {place}'{name}' does not exist, and has no rule"))
                    [..],
                FAIL,
            ]
            .concat(),
        ),
        _ => None,
    }
}

fn keep(makefile: &Makefile, world: &dyn World, goals: &[Vec<u8>]) -> Result<Kept> {
    let graph = makefile.graph(world, goals)?;
    let roots = kept::roots(
        makefile.inherited.iter().map(|(name, (value, _))| (name.clone(), value.clone())),
    );
    let mut warnings: Vec<_> = kept::warning_of_removal(&graph).into_iter().collect();
    for (name, (_, origin)) in makefile
        .inherited
        .iter()
        .filter(|(_, (value, origin))| origin.is_some() && !kept::is_folder(value))
    {
        let warning =
            format!("the environment's {} is frozen in the names of files", name.as_bstr());
        warnings.extend(origin.clone().map(|origin| (origin, warning)));
    }
    let mut recipe = |node: &Node| {
        let Making::Recipe(rule) = node.making else { return Vec::new() };
        let lines = makefile.commands(rule).iter().map(
            |Command { text, is_silent, may_fail, origin, phrase, macros }| {
                let changed = macros.iter().find(|(name, value)| {
                    makefile.macros.get(name).map_or(&[][..], Vec::as_slice) != value
                });
                let warning = changed.map(|(name, _)| {
                    format!("this command is frozen, since {} changes later", name.as_bstr())
                });
                let phrase = if warning.is_some() { &Phrase::of(text) } else { phrase };
                warnings.extend(warning.map(|warning| (origin.clone(), warning)));
                kept::command_line(&phrase.rooted(&roots), *is_silent, *may_fail)
            },
        );
        bstr::concat(lines)
    };
    let recipes = graph.nodes.iter().map(&mut recipe).collect();
    Ok(Kept {
        graph,
        assignments: makefile.assignments.clone(),
        prologue: kept::RUNNERS.into(),
        recipes,
        roots,
        warnings,
    })
}
