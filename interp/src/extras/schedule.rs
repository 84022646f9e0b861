//! The option `--schedule`, which delays the actions that `-j` may run in the background. A Mamfile
//! with a missing dependency then fails reproducibly instead of now and then.

use std::collections::HashMap;
use std::fs;

use bstr::ByteSlice;
use mamake_common::text;

use crate::diagnostic::{Cause, Result};
use crate::language::hooks::ReadyAction;
use crate::language::rules::DueAction;

pub struct Schedule {
    order: Order,
    folder: Vec<u8>,
    held: Vec<Held>,
}

struct Held {
    action: ReadyAction,
    /// How many more actions may start before this one.
    delay: usize,
}

enum Order {
    Immediate,
    Late,
    Shuffled {
        seed: u64,
    },
    /// The delay of each action, by `FOLDER/TARGET`. An action that is not listed starts at once.
    Planned(HashMap<Vec<u8>, usize>),
}

impl Schedule {
    pub fn parse(value: Option<&[u8]>, folder: &[u8]) -> Result<Schedule> {
        let order = value.map_or(Ok(Order::Immediate), Order::parse)?;
        Ok(Schedule { order, folder: folder.to_vec(), held: Vec::new() })
    }

    /// Whether the schedule comes from a plan file, which fixes the order of all actions. If so,
    /// actions run one at a time even under `-j`, because overlapping actions could end in any order.
    pub fn is_exact(&self) -> bool {
        matches!(self.order, Order::Planned(_))
    }

    /// Takes an action that has become due, and returns the actions that must start now.
    pub fn admit(&mut self, target: &[u8], action: ReadyAction) -> Vec<ReadyAction> {
        for held in &mut self.held {
            held.delay -= 1;
        }
        let delay = if action.due.may_overlap { self.order.delay(&self.folder, target) } else { 0 };
        self.held.push(Held { action, delay });
        self.release(|delay, _| delay == 0)
    }

    /// Releases and returns the delayed actions that `is_wanted` selects. `is_wanted` gets the
    /// remaining delay and the details of each action. The newest action comes first in the result,
    /// because that order differs most from a serial build.
    pub fn release(&mut self, is_wanted: impl Fn(usize, &DueAction) -> bool) -> Vec<ReadyAction> {
        let wanted = self.held.extract_if(.., |held| is_wanted(held.delay, &held.action.due));
        let mut actions: Vec<ReadyAction> = wanted.map(|held| held.action).collect();
        actions.reverse();
        actions
    }
}

impl Order {
    /// Parses the value of `--schedule`. It is `late`, a seed, or the absolute path of a plan file.
    /// Each line of a plan file has the form `DELAY FOLDER/TARGET`.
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

    /// Returns how many later actions may start before the action of `target`. The action still
    /// starts sooner if a line of the Mamfile waits for it.
    fn delay(&self, folder: &[u8], target: &[u8]) -> usize {
        match self {
            Order::Immediate => 0,
            Order::Late => usize::MAX,
            Order::Shuffled { seed } => seeded_delay(*seed, target),
            Order::Planned(counts) => {
                // A plan file is made from `--trace` output, which replaces bytes that are not UTF-8.
                // So replace them in the name here too.
                let action = [folder, b"/", target].concat();
                counts.get(action.to_str_lossy().as_bytes()).copied().unwrap_or(0)
            }
        }
    }
}

/// Returns the delay that `seed` gives to the action of `target`.
///
/// Users keep a seed to reproduce a failure, so this function must give the same result on every
/// platform and in every release. That is why it does not use a hash from a library. The hash is
/// 64-bit FNV-1a over the seed and the name, followed by the finalizer of SplitMix64.
fn seeded_delay(seed: u64, target: &[u8]) -> usize {
    const DELAYS: [usize; 8] = [0, 0, 0, 1, 2, 5, usize::MAX, usize::MAX];
    let mut hash: u64 = 0xcbf2_9ce4_8422_2325;
    for &byte in seed.to_le_bytes().iter().chain(target) {
        hash = (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    }
    hash = (hash ^ (hash >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    hash = (hash ^ (hash >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    hash ^= hash >> 31;
    DELAYS[(hash % 8) as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    /// If this test fails, the seeds that users have saved now give a different order of actions. Fix
    /// the code, and do not update the expected values.
    #[test]
    fn a_seed_gives_the_same_delays_in_every_release() {
        const LATE: usize = usize::MAX;
        let targets: [&[u8]; 6] = [b"a", b"b", b"main.o", b"FEATURE/lib", b"lib\xff.a", b"x/y/z.o"];
        for (seed, expected) in [
            (0, [0, 0, 2, LATE, 0, LATE]),
            (1, [5, 1, 0, 0, LATE, 1]),
            (7, [LATE, 0, LATE, 0, 1, LATE]),
            (u64::MAX, [2, 2, 0, 0, 2, LATE]),
        ] {
            assert_eq!(targets.map(|target| seeded_delay(seed, target)), expected, "seed {seed}");
        }
    }
}
