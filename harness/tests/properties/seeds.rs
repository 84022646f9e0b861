//! Helpers that make a property test behave in the same way in every run.

use proptest::test_runner::{Config, RngSeed};

/// Returns a configuration that generates `cases` inputs from a fixed seed. The variable
/// `PROPTEST_RNG_SEED` chooses another seed, and `PROPTEST_CASES` another number of inputs.
pub fn seeded(cases: u32) -> Config {
    let mut config = Config { cases, failure_persistence: None, ..Config::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

/// Makes sure that a test can interrupt its child processes with a signal.
///
/// Under `nohup` or `&`, some signals are ignored, and child processes inherit that setting. This
/// function installs a handler for each such signal, because `exec` resets a handled signal to its
/// default action.
pub fn let_children_be_interrupted() {
    use mamake_common::signals::{INTERRUPTIONS, is_ignored};
    for signal in INTERRUPTIONS.into_iter().filter(|&signal| is_ignored(signal)) {
        signal_hook::flag::register(signal, std::sync::Arc::default()).unwrap();
    }
}
