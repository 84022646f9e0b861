//! The `mamtest` command.

fn main() -> mamake::Ending {
    mamtest::run(std::env::args_os().collect())
}
