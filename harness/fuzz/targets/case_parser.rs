//! Fuzzes the parser of case files. The input is a case file. The parser must not panic, and every
//! error must name a line.

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    if let Some(error) = mamtest::fault_in_case("input", file) {
        let line = error.strip_prefix("input:").and_then(|rest| rest.split_once(": "));
        assert!(line.is_some_and(|(line, _)| line.parse::<usize>().is_ok()), "no line in: {error}");
    }
});
