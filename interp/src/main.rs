//! The `mamake` command.

fn main() -> mamake::Ending {
    mamake::run(std::env::args_os())
}
