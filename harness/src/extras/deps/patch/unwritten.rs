//! Tracks the additions (new prerequisites) of one block for which no line has been written yet. A
//! block in a loop is read in several rounds, and each addition belongs to one round.

use std::collections::{BTreeMap, HashMap};

use super::mamfiles::BlockReading;
use super::plan::{Addition, Prerequisite};
use crate::extras::deps::build_log::RuleId;

/// The kind and the name of a prerequisite. One Mamfile line can serve all additions with the same
/// key.
type Key = (Prerequisite, String);

pub struct Unwritten<'a> {
    by_key: BTreeMap<Key, Vec<&'a Addition>>,
    by_round: HashMap<BlockReading, BTreeMap<Key, &'a Addition>>,
    count: usize,
}

impl<'a> Unwritten<'a> {
    pub fn of(additions: &[&'a Addition]) -> Unwritten<'a> {
        let mut all = Unwritten { by_key: BTreeMap::new(), by_round: HashMap::new(), count: 0 };
        for &addition in additions {
            all.by_key.entry(key_of(addition)).or_default().push(addition);
            let of_round = all.by_round.entry(round_of(addition)).or_default();
            if of_round.insert(key_of(addition), addition).is_none() {
                all.count += 1;
            }
        }
        all
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn contains(&self, addition: &Addition) -> bool {
        self.find(round_of(addition), addition.name.clone(), addition).is_some()
    }

    /// Looks for an addition that has no line yet, and that adds the prerequisite `name` in `round`
    /// (one reading of the block). It must have the same `Prerequisite` variant as `model`, such as
    /// `Library`.
    pub fn find(
        &self,
        round: BlockReading,
        name: String,
        model: &Addition,
    ) -> Option<&'a Addition> {
        self.by_round.get(&round)?.get(&(kind_of(model), name)).copied()
    }

    /// Returns the additions that have no line yet and add the same prerequisite as `model` (same
    /// name and kind). They may belong to any reading of the block.
    pub fn like(&self, model: &Addition) -> Vec<&'a Addition> {
        let same = self.by_key.get(&key_of(model)).into_iter().flatten().copied();
        same.filter(|other| self.contains(other)).collect()
    }

    pub fn remove(&mut self, written: &[&Addition]) {
        for addition in written {
            let of_round = self.by_round.entry(round_of(addition)).or_default();
            if of_round.remove(&key_of(addition)).is_some() {
                self.count -= 1;
            }
        }
    }
}

pub fn round_of(addition: &Addition) -> BlockReading {
    BlockReading { run: addition.run, rule: addition.site }
}

fn key_of(addition: &Addition) -> Key {
    (kind_of(addition), addition.name.clone())
}

/// Returns the kind of the addition's prerequisite. The rule id is set to 0, because the same rule
/// has different ids in different runs.
fn kind_of(addition: &Addition) -> Prerequisite {
    match addition.prerequisite {
        Prerequisite::Rule(_) => Prerequisite::Rule(RuleId::new(0)),
        Prerequisite::Awaited(_) => Prerequisite::Awaited(RuleId::new(0)),
        other => other,
    }
}
