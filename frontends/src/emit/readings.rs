//! The facts that are recorded for `--emit` while a makefile is parsed: the assignments, the uses
//! of variables, and warnings about values that the Mamfile cannot compute again.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::env;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use indexmap::{IndexMap, IndexSet};

use super::phrase::{Phrase, Root};
use crate::error::Origin;
use crate::script::is_name;

#[derive(Clone, Default)]
pub struct Readings {
    /// The makefile's assignments, in order. `NAME=VALUE` on the command line of `mamake` overrides
    /// every assignment to that variable.
    pub assignments: Vec<(Vec<u8>, Phrase)>,
    /// The environment variables that the makefile has used, with their values.
    pub inherited: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The variables whose current values become fixed text in the Mamfile, for example as part of
    /// a file name. Each is mapped to the first line that uses it in that way.
    pub frozen: IndexMap<Vec<u8>, Origin>,
    pub warnings: IndexSet<(Origin, String)>,
}

impl Readings {
    pub fn warn(&mut self, origin: &Origin, warning: impl Into<String>) {
        self.warnings.insert((origin.clone(), warning.into()));
    }

    /// Records a use of the variable `name`. If the variable came from the environment, `inherited`
    /// is its value. If the value becomes fixed text in the Mamfile, `frozen_at` is the line that
    /// uses it.
    pub fn record_use(
        &mut self,
        name: &[u8],
        inherited: Option<Vec<u8>>,
        frozen_at: Option<&Origin>,
    ) {
        if let Some(value) = inherited {
            self.inherited.insert(name.to_vec(), value);
        }
        if let Some(origin) = frozen_at
            && !self.frozen.contains_key(name)
        {
            self.frozen.insert(name.to_vec(), origin.clone());
        }
    }

    pub fn assigned(&self) -> HashSet<&Vec<u8>> {
        self.assignments.iter().map(|(name, _)| name).collect()
    }

    /// Merges each series of appending assignments, such as `O=$O x.o` and `O=$O y.o`, into one. The
    /// generated Mamfile repeats all assignments in every action, so fewer of them make its build
    /// faster.
    pub fn merge_assignments(&mut self) {
        let mut merged: Vec<(Vec<u8>, Phrase)> = Vec::new();
        // These maps give, for each variable, the index in `merged` of the last assignment that
        // sets it and of the last assignment that reads it.
        let mut assigned_at: HashMap<Vec<u8>, usize> = HashMap::new();
        let mut read_at: HashMap<Vec<u8>, usize> = HashMap::new();
        for (name, value) in std::mem::take(&mut self.assignments) {
            let used: Vec<Vec<u8>> = value.variables().map(<[u8]>::to_vec).collect();
            // This assignment can be merged into the previous assignment to the same variable. An
            // assignment between the two prevents the merge in two cases: if it reads that
            // variable, or if it sets a variable that this assignment reads.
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

    /// Returns the folders that the generated Mamfile names through a variable, such as `PWD`, instead
    /// of by a fixed path. They are the working folder, and the absolute paths in those environment
    /// variables that the makefile uses but does not assign.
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

    /// Extends `frozen`, the variables whose values become fixed text in the Mamfile. If `A` is frozen
    /// and was computed from `B`, then `B` is frozen too. Warns about each frozen variable that comes
    /// from the environment. The variables in `roots` are taken out of `frozen`, because the Mamfile
    /// refers to them by name.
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

/// Returns whether `value` looks like a single absolute path other than `/`.
pub fn is_folder(value: &[u8]) -> bool {
    value.len() > 1 && value.starts_with(b"/") && !value.contains(&b':')
}
