//! Small trees for `deps`, and the reading of its reports.

use crate::support::Desk;

/// A `/` between blanks separates the lines. The tree also has the sources `a.h`, `b.h` and `tool`.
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
    let is_faulty = lines.iter().any(|line| !line.starts_with("unused"));
    assert_eq!(output.status.code(), Some(is_faulty.into()));
    lines.sort();
    lines
}
