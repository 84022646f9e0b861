//! The `mamtest` command, for the benchmarks to run.

fn main() -> mamake::Ending {
    mamtest::run(std::env::args_os().collect())
}
