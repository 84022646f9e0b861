//! Records one real build, and then replays it under any implementation. See `docs/replay.md`.
//!
//! In a replay the implementation reads the real Mamfiles, but most actions do not run. They are
//! *played*: the action waits for some time, and then the files that it wrote in the real build are
//! restored. These are the other terms of this module:
//!
//! - A *run* is one `mamake` process. An *outer run* is one that the build command starts itself.
//! - The *recording* holds the folder, code, duration and outputs of each action of the real build.
//! - The *plan* lists the actions that are due in one build, and the waits between them. The
//!   reference interpreter supplies it.
//! - A *wait* is a point in a run that must not be passed until a certain action has ended.
//! - The *player* is the program that the implementation starts as its `SHELL`.
//! - The *meter* is a wrapper process around each run, which measures the run's CPU time and memory.
//! - The *server* is the part of `mamtest` that the players and meters connect to. It identifies each
//!   script, restores the outputs, and decides when each action ends.
//! - To *hold* an action is to delay its end, which tests whether the implementation waits for it.
//! - A build is *at rest* when all its processes are blocked.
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
