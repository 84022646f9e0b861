//! The front end for am, a very small make. It follows am's manual; see `docs/frontends.md`.

mod build;
mod reader;

use std::path::Path;

use bstr::ByteSlice;
use mamake::Ending;
use reader::Makefile;

use crate::emit::guards::{Guards, Missing};
use crate::emit::phrase::Phrase;
use crate::emit::{self, Translation};
use crate::error::{Error, Result, print_to_stderr};
use crate::graph::Making;
use crate::session::Session;
use crate::source::World;

pub fn main(session: &Session, arguments: Vec<Vec<u8>>, emit: Option<&Path>) -> Result<()> {
    let Some((file, goals)) =
        arguments.split_first().filter(|(_, goals)| goals.len() < 2 || emit.is_some())
    else {
        print_to_stderr("usage: am makefile [target]");
        return Err(Error::silent(Ending::Status(2)));
    };
    let makefile = Makefile::read(session, file)?;
    match emit {
        Some(file) => emit::file::save(&translate(&makefile, goals)?, file),
        None => build::make(session, &makefile, &makefile.graph(goals)?),
    }
}

/// Translates the default goal of the file `makefile`, for the fuzz target.
pub fn translate_first_rule(world: &dyn World) -> Result<Translation> {
    translate(&Makefile::read(world, b"makefile")?, &[])
}

fn translate(makefile: &Makefile, goals: &[Vec<u8>]) -> Result<Translation> {
    let mut translation = Translation::new(makefile.graph(goals)?, makefile.for_emit.clone());
    translation.readings.warnings.extend(translation.warning_of_removal());
    let Translation { graph, readings, roots, actions, prologue } = &mut translation;
    prologue.extend(emit::RUNNERS.bytes());
    let guards = Guards::new(graph, roots, |_| Missing::IsOld);
    for (id, node) in graph.nodes.iter_enumerated() {
        let Making::Recipe(recipe) = node.making else { continue };
        actions[id] = guards.start_of_action(id, false, readings);
        for command in makefile.commands(recipe) {
            let changed = command.macros.iter().find(|(name, value)| {
                makefile.macros.get(name).map_or(&[][..], Vec::as_slice) != value
            });
            let mut phrase = command.phrase.clone();
            if let Some((name, _)) = changed {
                let warning =
                    format!("this command is frozen, since {} changes later", name.as_bstr());
                readings.warn(&command.origin, warning);
                phrase = Phrase::of(&command.text);
            }
            actions[id].add_command(&phrase.rooted(roots), command.is_silent, command.may_fail);
        }
    }
    Ok(translation)
}
