//! Examines a user's tree, in copies that a `workshop` builds. See `docs/trees.md`.

pub mod bench;
mod bootstrap;
pub mod compare;
mod copy;
pub mod deps;
mod hang;
mod kept;
pub mod races;
mod relocation;
mod snapshot;
pub mod timeline;
pub mod workshop;
