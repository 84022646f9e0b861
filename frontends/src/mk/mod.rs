//! The front end for Plan 9's mk. It follows the mk of 9base, except for the deliberate differences
//! that `docs/frontends.md` lists. Data flows through the modules in this order:
//!
//! ```text
//! options -> reader (syntax, variables, rules) -> resolve -> build (staleness, recipes) or translate
//! ```

mod build;
mod debug;
mod options;
mod reader;
mod recipes;
mod regexp;
mod resolve;
mod rules;
mod siblings;
mod staleness;
mod syntax;
mod translate;
mod variables;

use std::path::Path;
use std::time::SystemTime;

use options::Options;
use reader::Mkfile;
use resolve::AssumedMtimes;

use crate::emit::{self, Translation};
use crate::error::{Error, Result};
use crate::session::Session;
use crate::source::World;

pub fn main(session: &Session, arguments: Vec<Vec<u8>>, emit: Option<&Path>) -> Result<()> {
    let options = Options::parse(arguments)?;
    let mkfile = Mkfile::read(session, &options)?;
    if options.debug.contains(&b'p') {
        debug::describe_mkfile(&mkfile)?;
    }
    let goals = if options.goals.is_empty() { &mkfile.rules.first_targets } else { &options.goals };
    if goals.is_empty() {
        return Err(Error::new("nothing to mk"));
    }
    if let Some(file) = emit {
        return emit::file::save(&translate::translate(session, &mkfile, goals)?, file);
    }
    let now = Some(SystemTime::now());
    let mut assumed: AssumedMtimes =
        options.changed.iter().map(|name| (name.clone(), now)).collect();
    let at_once = if options.one_by_one || options.goals.is_empty() { 1 } else { goals.len() };
    goals
        .chunks(at_once)
        .try_for_each(|goals| build::make(session, &mkfile, &options, goals, &mut assumed))
}

/// Translates the default goals of the file `mkfile`, for the fuzz target.
pub fn translate_first_rule(world: &dyn World) -> Result<Translation> {
    let mkfile = Mkfile::read(world, &Options::default())?;
    translate::translate(world, &mkfile, &mkfile.rules.first_targets)
}
