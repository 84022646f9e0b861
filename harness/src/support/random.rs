//! Random numbers that a seed fixes on every machine.

use proptest::test_runner::{RngAlgorithm, TestRng};

/// Each `stream` of a seed is independent of the others.
pub fn seeded(seed: u64, stream: u64) -> TestRng {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&seed.to_le_bytes());
    key[8..16].copy_from_slice(&stream.to_le_bytes());
    TestRng::from_seed(RngAlgorithm::ChaCha, &key)
}
