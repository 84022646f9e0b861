//! The tables of variables and of rules.

use indexmap::IndexMap;
use smallvec::SmallVec;

/// Bytes that need no allocation if they are few, as those of most names are.
pub type Name = SmallVec<[u8; 16]>;

/// Its entries lie side by side in the order of their making, so a large one stays quick.
pub type NameMap<T> = IndexMap<Name, T, foldhash::fast::RandomState>;

/// Roughly, and without what the values point to.
pub fn memory_of<T>(map: &NameMap<T>) -> usize {
    let entry_size = size_of::<(Name, T, [usize; 2])>();
    map.capacity() * entry_size + map.keys().map(Name::len).sum::<usize>()
}
