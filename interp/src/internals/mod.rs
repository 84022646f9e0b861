//! What the other programs of this project, which are released in step, share with it. Not an interface.

pub mod stages;

pub use crate::extras::journal::{SKIP as JOURNAL_SKIP, VARIABLE as JOURNAL_VARIABLE};
pub use crate::extras::trace::Rows;
pub use crate::system::{descendants, files, process_table, signals};

pub mod text {
    pub use crate::text::*;
}
