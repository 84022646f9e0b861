//! The `mamtest` command.

fn main() -> mamake::Ending {
    mamake::run(std::env::args_os())
}
