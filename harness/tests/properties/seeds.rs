//! What keeps a property test the same in every run.

use proptest::test_runner::{Config, RngSeed};

/// The same inputs in every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` asks for others.
pub fn seeded(cases: u32) -> Config {
    let mut config = Config { cases, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

/// Under `nohup` or `&` some signals are ignored, and children inherit that. They do not inherit a handler.
pub fn let_children_be_interrupted() {
    use mamake_common::signals::{INTERRUPTIONS, is_ignored};
    for signal in INTERRUPTIONS.into_iter().filter(|&signal| is_ignored(signal)) {
        signal_hook::flag::register(signal, std::sync::Arc::default()).unwrap();
    }
}
