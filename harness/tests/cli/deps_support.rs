//! Helpers that create small trees for `mamtest deps` and read its reports.

use crate::support::Desk;

/// Returns a `Desk` (a temporary folder) with the subfolder `tree`. The tree's Mamfile has `lines`
/// inside a virtual rule `all`. Each ` / ` in `lines` stands for a newline. The tree also has the
/// sources `a.h` and `b.h`, and the script `tool`, which creates the folder `obj`.
pub fn tree(level: u8, lines: &str) -> Desk {
    let desk = Desk::new();
    let lines = lines.replace(" / ", "\n");
    desk.write(
        "tree/Mamfile",
        format!("setv MAMAKE_STRICT {level}\nmake all virtual\n{lines}\ndone\n"),
    );
    desk.write("tree/a.h", "a\n");
    desk.write("tree/b.h", "");
    desk.program("tree/tool", "#!/bin/sh\nmkdir -p obj\n");
    desk
}

/// Runs `deps`, and returns its findings as sorted strings of the form `KIND RULE FILE`. Also checks
/// that the exit status is 1 if there is a finding of a kind other than `unused`, and 0 otherwise.
pub fn findings(desk: &Desk, options: &str) -> Vec<String> {
    let output = desk.command(&format!("deps tree --format json {options}")).output().unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    let all = report["findings"].as_array().unwrap().iter();
    let mut lines: Vec<String> = all
        .map(|finding| {
            ["kind", "rule", "file"].map(|field| finding[field].as_str().unwrap()).join(" ")
        })
        .collect();
    let should_fail = lines.iter().any(|line| !line.starts_with("unused"));
    assert_eq!(output.status.code(), Some(should_fail.into()));
    lines.sort();
    lines
}
