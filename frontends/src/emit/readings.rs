//! What a reader notes for `--emit`: the variables, and what a Mamfile cannot find out again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::env;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use indexmap::{IndexMap, IndexSet};

use super::phrase::{Phrase, Root};
use crate::fault::Origin;
use crate::script::is_name;

#[derive(Clone, Default)]
pub struct Readings {
    /// In their order. An operand `NAME=VALUE` overrides each.
    pub assignments: Vec<(Vec<u8>, Phrase)>,
    /// The variables of the environment that the makefile has used.
    pub inherited: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The variables whose present values the Mamfile holds, as in the names of files.
    pub frozen: IndexMap<Vec<u8>, Origin>,
    pub warnings: IndexSet<(Origin, String)>,
}

impl Readings {
    pub fn warn(&mut self, origin: &Origin, warning: impl Into<String>) {
        self.warnings.insert((origin.clone(), warning.into()));
    }

    /// `inherited` is the variable's value, if that is the environment's.
    pub fn note_use(
        &mut self,
        name: &[u8],
        inherited: Option<Vec<u8>>,
        frozen_at: Option<&Origin>,
    ) {
        self.inherited.extend(inherited.map(|value| (name.to_vec(), value)));
        if let Some(origin) = frozen_at.filter(|_| !self.frozen.contains_key(name)) {
            self.frozen.insert(name.to_vec(), origin.clone());
        }
    }

    pub fn assigned(&self) -> HashSet<&Vec<u8>> {
        self.assignments.iter().map(|(name, _)| name).collect()
    }

    /// Makes one assignment of each series such as `O=$O x.o`, since every action repeats them all.
    pub fn merge_assignments(&mut self) {
        let mut merged: Vec<(Vec<u8>, Phrase)> = Vec::new();
        // For each variable, the index in `merged` of its last assignment, and of the last that reads it.
        let mut assigned_at: HashMap<Vec<u8>, usize> = HashMap::new();
        let mut read_at: HashMap<Vec<u8>, usize> = HashMap::new();
        for (name, value) in std::mem::take(&mut self.assignments) {
            let used: Vec<Vec<u8>> = value.variables().map(<[u8]>::to_vec).collect();
            // It can move up to the earlier one if nothing in between reads its variable, or sets what it reads.
            let earlier = assigned_at.get(&name).copied().filter(|earlier| {
                read_at.get(&name) <= Some(earlier)
                    && used.iter().all(|other| assigned_at.get(other) <= Some(earlier))
            });
            let index = match earlier {
                Some(earlier) if merged[earlier].1.extend_by(&name, &value) => earlier,
                _ => {
                    assigned_at.insert(name.clone(), merged.len());
                    merged.push((name, value));
                    merged.len() - 1
                }
            };
            for other in used {
                let last = read_at.entry(other).or_default();
                *last = index.max(*last);
            }
        }
        self.assignments = merged;
    }

    /// The working directory, and the inherited variables that are absolute paths.
    pub fn roots(&self) -> Vec<Root> {
        let here = [env::current_dir().ok().map(Into::into), env::var_os("PWD")];
        let here = here.into_iter().flatten().map(|folder| (b"PWD".to_vec(), folder.into_vec()));
        let assigned = self.assigned();
        let unchanged =
            self.inherited.clone().into_iter().filter(|(name, _)| !assigned.contains(name));
        let usable =
            unchanged.chain(here).filter(|(name, value)| is_name(name) && is_folder(value));
        let mut roots: Vec<Root> = usable.map(|(variable, path)| Root { variable, path }).collect();
        roots.sort_by_key(|root| std::cmp::Reverse(root.path.len()));
        roots
    }

    /// What a frozen variable was made from is frozen too. A root is not.
    pub fn follow_frozen_variables(&mut self, roots: &[Root]) {
        for (name, value) in self.assignments.iter().rev() {
            let Some(origin) = self.frozen.get(name).cloned() else { continue };
            for used in value.variables() {
                self.frozen.entry(used.to_vec()).or_insert(origin.clone());
            }
        }
        self.frozen
            .retain(|name, _| is_name(name) && roots.iter().all(|root| root.variable != *name));
        for (name, origin) in
            self.frozen.iter().filter(|(name, _)| self.inherited.contains_key(*name))
        {
            let warning =
                format!("the environment's {} is frozen in the names of files", name.as_bstr());
            self.warnings.insert((origin.clone(), warning));
        }
    }
}

pub fn is_folder(value: &[u8]) -> bool {
    value.len() > 1 && value.starts_with(b"/") && !value.contains(&b':')
}
