//! `mamtest` as its users meet it.

mod authoring;
mod bad_implementations;
mod bad_input;
mod expectations;
mod profiles;
mod reports;
mod selection;
mod support;
