//! What the other programs of this project, which are released in step, share with it. Not an interface.

mod language_alone;
pub mod stages;
pub mod survey;

pub use crate::extras::extra_options::{ADOPT_VARIABLE, MAX_WARNINGS_VARIABLE};
pub use crate::extras::idle_log::VARIABLE as IDLE_LOG_VARIABLE;
pub use crate::extras::journal::{SKIP as JOURNAL_SKIP, VARIABLE as JOURNAL_VARIABLE};
pub use crate::extras::trace::{PROBE, Rows};
pub use language_alone::run_language_alone;

pub mod descendants {
    pub use crate::system::descendants::{generations, inherited_children, stop_all};
}

pub mod files {
    pub use crate::system::files::{Age, age_of, is_older, programs_in, same_file, set_age};
}

pub mod process_table {
    pub use crate::system::process_table::{
        Process, adopt_orphans, has_ended, is_beyond_job_control, living_processes, own_group,
    };
}

pub mod save {
    pub use crate::system::save::{FileKind, check, is_temporary, save};
}

pub mod signals {
    pub use crate::system::signals::{
        INTERRUPTIONS, die_of, is_ignored, set_blocked, sigpipe_was_ignored, start_by_fork,
    };
}

pub mod text {
    pub use crate::text::{
        BYTE_ORDER_MARK, is_blank, path, quoted, saved_text, shell_word, split_word, trim, words,
    };
}
