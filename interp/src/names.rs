//! The map type for the tables of variables and of rules.

use indexmap::IndexMap;
use smallvec::SmallVec;

/// A byte string that needs no allocation if it is short, as most names are.
pub type Name = SmallVec<[u8; 16]>;

/// A map that stores its entries in one array in insertion order, which keeps a large map fast.
pub type NameMap<T> = IndexMap<Name, T, foldhash::fast::RandomState>;

/// Estimates the memory that `map` takes, without any heap data that its values own.
pub fn memory_of<T>(map: &NameMap<T>) -> usize {
    let entry_size = size_of::<(Name, T, [usize; 2])>();
    map.capacity() * entry_size + map.keys().map(Name::len).sum::<usize>()
}
