//! The parts of the interpreter that `mamtest` and its tests use directly. None of this is a stable
//! interface. Code that does not depend on the interpreter is in the crate `mamake-common` instead.

mod language_alone;
mod run_options;
pub mod stages;
pub mod survey;

pub use language_alone::run_language_alone;
pub use run_options::RunOptions;

pub use crate::extras::extra_options::{ADOPT_VARIABLE, MAX_WARNINGS_VARIABLE};
pub use crate::extras::idle_log::VARIABLE as IDLE_LOG_VARIABLE;
