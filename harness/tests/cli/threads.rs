//! Runs two tests for each core instead of one, because most of these tests spend much of their time
//! waiting for child processes.

use std::num::NonZero;
use std::{env, thread};

pub const VARIABLE: &str = "RUST_TEST_THREADS";

#[allow(
    unsafe_code,
    reason = "only a variable that is set before `main` changes libtest's default"
)]
mod before_main {
    // SAFETY: no other thread exists before `main`, so nothing else can be reading the environment.
    #[ctor::ctor(unsafe)]
    fn set_default_thread_count() {
        if let Some(count) = super::default_thread_count() {
            unsafe { std::env::set_var(super::VARIABLE, count.to_string()) };
        }
    }
}

/// Returns two threads for each core, or `None` if the user has set `RUST_TEST_THREADS`.
fn default_thread_count() -> Option<usize> {
    if env::var_os(VARIABLE).is_some() {
        return None;
    }
    Some(2 * thread::available_parallelism().map_or(1, NonZero::get))
}
