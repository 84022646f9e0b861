//! Plan 9's mk. Where its manual and the program differ, see `docs/frontends.md`.
//!
//! ```text
//! options -> reader (syntax, variables, rules) -> resolve -> agenda -> recipes
//! ```

mod agenda;
mod build;
mod keep;
mod options;
mod reader;
mod recipes;
mod resolve;
mod rules;
mod syntax;
mod variables;

use std::path::Path;

use crate::fault::{Fault, Result};
use crate::kept::Kept;
use crate::session::Session;
use crate::source::World;
use crate::writer;
use options::Options;
use reader::Mkfile;

pub fn main(session: &Session, arguments: Vec<Vec<u8>>, emit: Option<&Path>) -> Result<()> {
    let mut options = Options::parse(arguments)?;
    let mkfile = Mkfile::read(session, &options)?;
    if options.debug.contains(&b'p') {
        build::describe_mkfile(&mkfile)?;
    }
    let goals = if options.goals.is_empty() { &mkfile.rules.first_targets } else { &options.goals };
    let goals = &goals.clone();
    match emit {
        _ if goals.is_empty() => Err(Fault::new("nothing to mk")),
        Some(file) => writer::kept::save(&keep::keep(session, &mkfile, goals)?, file),
        None if options.one_by_one || options.goals.is_empty() => {
            goals.chunks(1).try_for_each(|goal| build::make(session, &mkfile, &mut options, goal))
        }
        None => build::make(session, &mkfile, &mut options, goals),
    }
}

pub fn lower_first_rule(world: &dyn World) -> Result<Kept> {
    let options = Options::default();
    let mkfile = Mkfile::read(world, &options)?;
    let (graph, _) = resolve::graph(world, &mkfile, &mkfile.rules.first_targets)?;
    agenda::jobs(&graph, &options, &|_| Ok(false))?;
    keep::keep(world, &mkfile, &mkfile.rules.first_targets)
}
