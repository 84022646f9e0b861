//! Records one real build, and then replays it under any implementation. See `docs/replay.md`.
//!
//! ```text
//! record -> recording (in a folder)
//!              |
//! replayer -> planner: the reference says what is due, and what must wait for what -> plan
//!          -> server <- player (the implementation's SHELL), meter (around each run)
//!              |
//!              +-> differences -> comparison
//! ```

mod checkpoint;
pub mod comparison;
pub mod differences;
mod event_loop;
pub mod folder;
mod headers;
mod holds;
mod journal_log;
mod launcher;
mod matching;
pub mod meter;
mod order;
mod outputs;
mod own_cost;
pub mod plan;
pub mod planner;
pub mod player;
mod protocol;
#[cfg(any(target_os = "linux", target_os = "android"))]
mod record;
pub mod recording;
pub mod replayer;
mod server;
pub mod setup;
mod trimmed;
