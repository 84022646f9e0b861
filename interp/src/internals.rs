pub use crate::jobs::process_table::{adopt_orphans, living_processes};
pub use crate::jobs::signals::is_ignored;
pub use crate::text::{path, quoted, shell_word};
