//! Property tests, which check general rules of the language on generated input.

mod builds;
#[path = "../cli/environment.rs"]
mod environment;
mod expansion;
mod project;
#[allow(dead_code, reason = "shared with the tests of the command line")]
mod seeds;

use seeds::seeded;
