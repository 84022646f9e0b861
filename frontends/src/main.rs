//! The `mamfrom` command.

fn main() -> mamake::Ending {
    mamfrom::run(std::env::args_os().collect())
}
