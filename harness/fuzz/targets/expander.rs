//! Fuzzes the expansion of variable references. The first byte of the input selects the level. The
//! first line after it is the text to expand, and each further line defines a variable as
//! `NAME=VALUE`.

#![no_main]

use mamake::internals::stages::Stages;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((level, text)) = input.split_first() else { return };
    let mut lines = text.split(|&byte| byte == b'\n');
    let line = lines.next().unwrap_or_default();
    let values = lines.filter_map(|line| {
        let equals = line.iter().position(|&byte| byte == b'=')?;
        Some((&line[..equals], &line[equals + 1..]))
    });
    let stages = Stages::new(level % 6, values);
    if let Ok(expanded) = stages.expand(line) {
        assert!(line.contains(&b'{') || expanded == line, "plain text has changed");
        stages.is_command(&expanded);
    }
});
