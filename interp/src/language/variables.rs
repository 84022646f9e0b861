//! MAM variables, the four automatic ones included: `variables.names`, `variables.target`,
//! `variables.last`, `variables.all`, `variables.roots`.

use crate::diagnostic::{Cause, Result};
use crate::limits::Limit;
use crate::names::{self, Name, NameMap};

#[derive(Debug, Default)]
pub struct Variables {
    values: NameMap<Vec<u8>>,
    /// `@`, `<`, `^` and `?` of the rule being read. Its parent's are saved in its open block.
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

    /// For settings such as `VPATH`, where an empty value is as good as none.
    pub fn non_empty(&self, name: &str) -> Option<&[u8]> {
        self.get(name.as_bytes()).filter(|value| !value.is_empty())
    }

    /// A setting that the current command cannot do without.
    pub fn required(&self, name: &str) -> Result<&[u8]> {
        self.non_empty(name).ok_or_else(|| Cause::UndefinedVariable.about(name.as_bytes()).into())
    }

    /// Returns the value that it replaces.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Option<Vec<u8>> {
        self.values.insert(Name::from_slice(name), value.to_vec())
    }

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

/// The lists grow in place, so that a rule's cost is linear in its prerequisites.
#[derive(Debug, Default)]
pub struct Automatic {
    target: Name,
    prerequisites: Vec<u8>,
    last_starts_at: usize,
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
    // To expand a list past the limit is an error, so it need not grow. The blank below keeps it too long.
    list.truncate(Limit::Expansion.most());
    if list.is_empty() {
        list.reserve(USUAL_LIST_LENGTH);
    } else {
        list.push(b' ');
    }
    list.extend_from_slice(word);
}
