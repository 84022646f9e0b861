//! Generated projects.

use std::fmt::Write;
use std::{fs, io};

use tempfile::TempDir;

const HEADERS: usize = 100;

/// Shapes on which a careless interpreter takes quadratic time: a name, and the lines to repeat.
pub const SHAPES: [(&str, &str); 2] = [
    ("prerequisites of one rule", "makp pN virtual\nsetv last %{<}\n"),
    ("variables", "setv vN value\nsetv wN %{vN}\n"),
];

/// The same graph for each tool. An object is its name, its source and its headers.
fn describe(
    objects: &[(String, Vec<String>)],
    headers: &[String],
    action: &str,
    attributes: &str,
) -> io::Result<TempDir> {
    let mut mam = "setv MAMAKE_STRICT 5\nmake all virtual\n".to_owned();
    // Without this, ninja wants each action to be in its log, which takes a real build.
    let mut ninja = format!("rule run\n  command = {action}\n  generator = 1\n");
    // On one line, since GNU make takes quadratic time to merge many.
    let names: Vec<&str> = objects.iter().map(|(name, _)| name.as_str()).collect();
    let mut make = format!("MAKEFLAGS += -r\nall: {}\n", names.join(" "));
    headers.iter().for_each(|header| _ = writeln!(mam, "makp {header}"));
    for (name, inputs) in objects {
        let declared: String = inputs
            .iter()
            .enumerate()
            .map(|(place, input)| {
                format!("\t{} {input}\n", if place == 0 { "makp" } else { "prev" })
            })
            .collect();
        _ = write!(mam, "make {name}{attributes}\n{declared}\texec - {action}\ndone\n");
        _ = writeln!(ninja, "build {name}: run {}", inputs.join(" "));
        _ = write!(make, "{name}: {}\n\t{action}\n", inputs.join(" "));
    }
    let folder = TempDir::new()?;
    for (file, text) in [("Mamfile", mam + "done\n"), ("build.ninja", ninja), ("Makefile", make)] {
        fs::write(folder.path().join(file), text)?;
    }
    Ok(folder)
}

/// Each object has one source and five headers. Its action would fail, so none may be due.
pub fn fresh(size: usize) -> io::Result<TempDir> {
    let headers: Vec<String> = (0..HEADERS).map(|number| format!("h{number}.h")).collect();
    let inputs = |number: usize| {
        [format!("f{number}.c")]
            .into_iter()
            .chain((0..5).map(move |step| format!("h{}.h", (number + 17 * step) % HEADERS)))
    };
    let objects: Vec<(String, Vec<String>)> =
        (0..size).map(|number| (format!("f{number}.o"), inputs(number).collect())).collect();
    let folder = describe(&objects, &headers, "exit 1", "")?;
    let oldest_first =
        headers.iter().chain(objects.iter().flat_map(|(name, inputs)| [&inputs[0], name]));
    oldest_first.into_iter().try_for_each(|file| fs::write(folder.path().join(file), ""))?;
    Ok(folder)
}

/// They write no file, so all are due in every run. The semicolon makes GNU make use a shell too.
pub fn tiny_actions() -> io::Result<TempDir> {
    let objects: Vec<(String, Vec<String>)> =
        (0..2000).map(|number| (format!("t{number}"), Vec::new())).collect();
    describe(&objects, &[], ":;:", " dontcare")
}

/// A Mamfile that has `lines` so many times, each time with another number for `N`.
pub fn repeating(lines: &str, size: usize) -> io::Result<TempDir> {
    let body: String = (0..size).map(|number| lines.replace('N', &number.to_string())).collect();
    let mamfile = format!("setv MAMAKE_STRICT 5\nmake all virtual\n{body}done\n");
    let folder = TempDir::new()?;
    fs::write(folder.path().join("Mamfile"), mamfile)?;
    Ok(folder)
}
