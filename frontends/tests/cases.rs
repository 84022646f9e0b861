//! Runs each case under `cases/` as a separate test, with `mamfrom` as the implementation.

fn main() -> std::process::ExitCode {
    mamtest::Suite::new(env!("CARGO_BIN_EXE_mamfrom"))
        .cases("cases")
        .profile("tests/cases.toml")
        .main()
}
