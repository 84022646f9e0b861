//! The limits that turn endless or huge input into an error instead of a hang or a crash.

use std::fmt;

use crate::diagnostic::{Cause, Result, Stop};

const MIB: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Line,
    Action,
    Expansion,
    OpenFiles,
    Blocks,
    References,
    Libraries,
    Memory,
}

impl Limit {
    pub const fn max(self) -> usize {
        match self {
            Limit::Line => MIB,
            Limit::Action | Limit::Expansion => 64 * MIB,
            Limit::Memory => 1024 * MIB,
            Limit::OpenFiles => 64,
            Limit::Blocks | Limit::References | Limit::Libraries => 1000,
        }
    }

    #[inline]
    pub fn check(self, amount: usize) -> Result<()> {
        if amount > self.max() {
            return Err(self.error());
        }
        Ok(())
    }

    #[cold]
    fn error(self) -> Stop {
        Cause::PastLimit(self.to_string()).alone().into()
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let count = self.max();
        let mib = count / MIB;
        match self {
            Limit::Line => write!(f, "line too long: the limit is {mib} MiB"),
            Limit::Action => write!(f, "action too long: the limit is {mib} MiB"),
            Limit::Expansion => write!(f, "expanded value too long: the limit is {mib} MiB"),
            Limit::Memory => write!(
                f,
                "variables, rules and actions take too much memory: the limit is {mib} MiB"
            ),
            Limit::OpenFiles => {
                write!(f, "includes nested too deeply: the limit is {count} open files")
            }
            Limit::Blocks => write!(f, "blocks nested too deeply: the limit is {count} levels"),
            Limit::References => {
                write!(f, "references nested too deeply: the limit is {count} levels")
            }
            Limit::Libraries => {
                write!(f, "libraries nested too deeply: the limit is {count} levels")
            }
        }
    }
}
