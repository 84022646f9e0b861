//! Seeded random numbers that are the same on every machine.

use proptest::test_runner::{RngAlgorithm, TestRng};

/// Returns a generator for `seed`. Generators with different `stream` numbers are independent.
pub fn seeded(seed: u64, stream: u64) -> TestRng {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&seed.to_le_bytes());
    key[8..16].copy_from_slice(&stream.to_le_bytes());
    TestRng::from_seed(RngAlgorithm::ChaCha, &key)
}
