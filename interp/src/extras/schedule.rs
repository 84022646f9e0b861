//! `--schedule`: holds back actions that may run in the background, to bring races to light.

use std::collections::HashMap;
use std::fs;
use std::hash::BuildHasher;

use bstr::ByteSlice;
use foldhash::quality::FixedState;

use crate::diagnostic::{Cause, Result};
use crate::language::hooks::Ready;
use crate::language::rules::Due;
use crate::text;

pub struct Schedule {
    order: Order,
    folder: Vec<u8>,
    held: Vec<Held>,
}

struct Held {
    action: Ready,
    /// How many more actions may overtake it.
    patience: usize,
}

enum Order {
    Prompt,
    Late,
    Shuffled {
        seed: u64,
    },
    /// By `FOLDER/TARGET`. An action that is not listed starts at once.
    Planned(HashMap<Vec<u8>, usize>),
}

impl Schedule {
    pub fn parse(value: Option<&[u8]>, folder: &[u8]) -> Result<Schedule> {
        let order = value.map_or(Ok(Order::Prompt), Order::parse)?;
        Ok(Schedule { order, folder: folder.to_vec(), held: Vec::new() })
    }

    /// A plan fixes the order completely, so under it `-j` has no effect.
    pub fn is_exact(&self) -> bool {
        matches!(self.order, Order::Planned(_))
    }

    /// Takes an action that has come due, and returns those that are to start now.
    pub fn admit(&mut self, target: &[u8], action: Ready) -> Vec<Ready> {
        self.held.iter_mut().for_each(|held| held.patience -= 1);
        let patience =
            if action.due.may_overlap { self.order.patience(&self.folder, target) } else { 0 };
        self.held.push(Held { action, patience });
        self.release(|patience, _| patience == 0)
    }

    /// The newest goes first, which is the furthest from a serial build.
    pub fn release(&mut self, is_wanted: impl Fn(usize, &Due) -> bool) -> Vec<Ready> {
        let wanted = self.held.extract_if(.., |held| is_wanted(held.patience, &held.action.due));
        let mut actions: Vec<Ready> = wanted.map(|held| held.action).collect();
        actions.reverse();
        actions
    }
}

impl Order {
    /// Reads `late`, a seed, or the absolute path of a file with lines of `COUNT FOLDER/TARGET`.
    fn parse(value: &[u8]) -> Result<Order> {
        let unknown = |subject: &[u8]| Cause::UnknownSchedule.about(subject).into();
        if value == b"late" {
            return Ok(Order::Late);
        }
        if !value.starts_with(b"/") {
            let seed = value.to_str_lossy().parse().map_err(|_| unknown(value));
            return seed.map(|seed| Order::Shuffled { seed });
        }
        let plan = fs::read(text::path(value))
            .map_err(|error| Cause::System("cannot read", error).about(value))?;
        let entries = plan.lines().map(|line| {
            let (count, action) = text::split_word(line);
            Ok((action.to_vec(), count.to_str_lossy().parse().map_err(|_| unknown(line))?))
        });
        entries.collect::<Result<_>>().map(Order::Planned)
    }

    /// How many later actions may overtake that of `target`, unless a line needs it sooner.
    fn patience(&self, folder: &[u8], target: &[u8]) -> usize {
        match self {
            Order::Prompt => 0,
            Order::Late => usize::MAX,
            Order::Shuffled { seed } => {
                const CHOICES: [usize; 8] = [0, 0, 0, 1, 2, 5, usize::MAX, usize::MAX];
                CHOICES[FixedState::with_seed(*seed).hash_one(target) as usize % CHOICES.len()]
            }
            Order::Planned(counts) => {
                // The plan is made from a trace, which has names in UTF-8.
                let action = [folder, b"/", target].concat();
                counts.get(action.to_str_lossy().as_bytes()).copied().unwrap_or(0)
            }
        }
    }
}
