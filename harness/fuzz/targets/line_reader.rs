//! Fuzzes the reading of a Mamfile's lines. The input is the content of the file. No line may contain
//! a newline or a NUL byte, and no line may be lost.

#![no_main]

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let mut count: usize = 0;
    let outcome = mamake::internals::stages::read_lines(file, |line| {
        assert!(!line.contains(&b'\n') && !line.contains(&0));
        count += 1;
    });
    if outcome.is_ok() {
        assert_eq!(count, file.split_inclusive(|&byte| byte == b'\n').count(), "a line was lost");
    }
});
