//! The table of MAM variables, including the four automatic ones.

use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;
use crate::names::{self, Name, NameMap};

#[derive(Debug, Default)]
pub struct Variables {
    /// `variables.names`: a name is any sequence of bytes, and case matters.
    values: NameMap<Vec<u8>>,
    /// The automatic variables, such as `%{@}`, of the current rule. The current `Block` saves those
    /// of the enclosing rule.
    pub automatic: Automatic,
}

impl Variables {
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let automatic = &self.automatic;
        match name {
            b"@" => Some(&automatic.target),
            b"<" => Some(&automatic.prerequisites[automatic.last_starts_at..]),
            b"^" => Some(&automatic.prerequisites),
            b"?" => Some(&automatic.updated),
            _ => self.values.get(name).map(Vec::as_slice),
        }
    }

    /// Returns the value of a setting such as `VPATH`, for which an empty value means that it is not set.
    pub fn non_empty(&self, name: &str) -> Option<&[u8]> {
        self.get(name.as_bytes()).filter(|value| !value.is_empty())
    }

    /// `variables.roots`: returns the current value of a setting such as `INSTALLROOT`, for a command
    /// that needs it. It is an error if the variable is missing or empty.
    pub fn required(&self, name: &str) -> Result<&[u8]> {
        self.non_empty(name).ok_or_else(|| Cause::UndefinedVariable.about(name.as_bytes()).into())
    }

    /// Sets a variable, and returns its earlier value.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Option<Vec<u8>> {
        self.values.insert(Name::from_slice(name), value.to_vec())
    }

    /// Gives a variable the earlier value that `set` has returned, or makes it undefined again.
    pub fn restore(&mut self, name: &[u8], value: Option<Vec<u8>>) {
        match value {
            Some(value) => self.values.insert(Name::from_slice(name), value),
            None => self.values.swap_remove(name),
        };
    }

    pub fn memory(&self) -> usize {
        let values: usize = self.values.values().map(Vec::len).sum();
        names::memory_of(&self.values) + values + self.automatic.memory()
    }
}

/// The automatic variables of one rule. Each prerequisite is appended to the existing lists without
/// rebuilding them, so the cost of a rule is linear in the number of its prerequisites.
#[derive(Debug, Default)]
pub struct Automatic {
    /// `variables.target`: `%{@}` is the name of the rule.
    target: Name,
    /// `variables.all`: `%{^}` lists all its prerequisites so far.
    prerequisites: Vec<u8>,
    /// `variables.last`: `%{<}` is the latest prerequisite, which begins at this offset in `prerequisites`.
    last_starts_at: usize,
    /// `%{?}` lists the prerequisites whose actions were due in this run. In the latest edition it
    /// also lists those that have an action and are newer than the target.
    updated: Vec<u8>,
}

impl Automatic {
    pub fn for_target(target: &[u8]) -> Automatic {
        Automatic { target: Name::from_slice(target), ..Automatic::default() }
    }

    pub fn memory(&self) -> usize {
        self.target.len() + self.prerequisites.capacity() + self.updated.capacity()
    }

    pub fn add_prerequisite(&mut self, name: &[u8], updated: bool) {
        append_word(&mut self.prerequisites, name);
        self.last_starts_at = self.prerequisites.len() - name.len();
        if updated {
            append_word(&mut self.updated, name);
        }
    }
}

fn append_word(list: &mut Vec<u8>, word: &[u8]) {
    const USUAL_LIST_LENGTH: usize = 128;
    // Expanding a list that is longer than `Limit::Expansion` is an error, so there is no need to
    // store all of it. Truncate first and append afterwards, so that the list stays over the limit and
    // still causes that error.
    list.truncate(Limit::Expansion.max());
    if list.is_empty() {
        list.reserve(USUAL_LIST_LENGTH);
    } else {
        list.push(b' ');
    }
    list.extend_from_slice(word);
}
