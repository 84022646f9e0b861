//! `--schedule`: holds back actions that may run in the background, to bring races to light.

use std::collections::HashMap;
use std::fs;
use std::hash::BuildHasher;

use bstr::ByteSlice;
use foldhash::quality::FixedState;

use crate::diagnostic::{Cause, Result};
use crate::text;

#[derive(Debug, Default)]
pub enum Schedule {
    #[default]
    Prompt,
    Late,
    Shuffled {
        seed: u64,
    },
    /// By `FOLDER/TARGET`. An action that is not listed starts at once.
    Planned(HashMap<Vec<u8>, usize>),
}

impl Schedule {
    /// Reads `late`, a seed, or the absolute path of a file with lines of `COUNT FOLDER/TARGET`.
    pub fn parse(value: &[u8]) -> Result<Schedule> {
        let unknown = |subject: &[u8]| Cause::UnknownSchedule.about(subject).into();
        if value == b"late" {
            return Ok(Schedule::Late);
        }
        if !value.starts_with(b"/") {
            let seed = value.to_str_lossy().parse().map_err(|_| unknown(value));
            return seed.map(|seed| Schedule::Shuffled { seed });
        }
        let plan = fs::read(text::path(value))
            .map_err(|error| Cause::System("cannot read", error).about(value))?;
        let entries = plan.lines().map(|line| {
            let (count, action) = text::split_word(line);
            Ok((action.to_vec(), count.to_str_lossy().parse().map_err(|_| unknown(line))?))
        });
        entries.collect::<Result<_>>().map(Schedule::Planned)
    }

    /// A plan fixes the order completely, so under it `-j` has no effect.
    pub fn is_exact(&self) -> bool {
        matches!(self, Schedule::Planned(_))
    }

    /// How many later actions may overtake that of `target`, unless a line needs it sooner.
    pub fn patience(&self, folder: &[u8], target: &[u8]) -> usize {
        match self {
            Schedule::Prompt => 0,
            Schedule::Late => usize::MAX,
            Schedule::Shuffled { seed } => {
                const CHOICES: [usize; 8] = [0, 0, 0, 1, 2, 5, usize::MAX, usize::MAX];
                CHOICES[FixedState::with_seed(*seed).hash_one(target) as usize % CHOICES.len()]
            }
            Schedule::Planned(counts) => {
                // The plan is made from a trace, which has names in UTF-8.
                let action = [folder, b"/", target].concat();
                counts.get(action.to_str_lossy().as_bytes()).copied().unwrap_or(0)
            }
        }
    }
}
