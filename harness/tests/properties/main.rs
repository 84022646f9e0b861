//! Laws of the language and of the commands, tried on generated input.

mod builds;
mod expansion;
mod kept_copy;
mod project;

use proptest::test_runner::{Config, RngSeed};

/// The same inputs in every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` asks for others.
fn seeded(cases: u32) -> Config {
    let mut config = Config { cases, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}
