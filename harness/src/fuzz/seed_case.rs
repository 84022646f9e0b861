//! Selects the built-in cases that are safe to mutate, and strips their expectations. These are the
//! *seed cases* of the fuzzer.

use bstr::ByteSlice;

use super::draft::CaseFiles;
use crate::conformance::case::Case;
use crate::support::scope::{Edition, Level};

/// A case that contains any of these strings is not mutated. The mutated case could hang, do damage,
/// or depend on something that the language leaves unspecified. Examples of the last are the order of
/// events, the text of a message or a script, the program's name, and the behaviour beyond a limit.
const UNSAFE_FRAGMENTS: [&str; 34] = [
    "rm ",
    "kill",
    "mkfifo",
    "sleep",
    "while",
    "until",
    "ulimit",
    "& ",
    "&\n",
    "..",
    "ROOT=",
    "unset ",
    "setv INSTALLROOT",
    "setv PACKAGEROOT",
    "  signal ",
    "  or\n",
    "status error",
    "any-",
    "{{repeat",
    "2>",
    "$$",
    "$0",
    "$-",
    "$PATH",
    "TMPDIR",
    "SHELL={{root}}",
    "MAMAKE}",
    "MAMAKE_DEBUG",
    "MAMTEST_",
    "command -v",
    " -j",
    " -D",
    " -V",
    " -N",
];

/// These strings look like absolute paths, but a case may contain them. They name no file that a
/// mutated case could damage.
const SAFE_PATHS: [&str; 11] = [
    "#!/bin/sh",
    ">/dev/null",
    "> /dev/null",
    "setv CC /",
    "env CC=/",
    "{{root}}/",
    "{INSTALLROOT}/",
    "{PACKAGEROOT}/",
    "$INSTALLROOT/",
    "$PACKAGEROOT/",
    "*/",
];

#[derive(Clone)]
pub struct SeedCase {
    /// The levels at which the unchanged case is known to be valid.
    pub levels: Vec<Level>,
    pub steps: Vec<String>,
    pub files: CaseFiles,
}

impl SeedCase {
    pub fn all_among(cases: &[Case], edition: Edition, highest_level: Level) -> Vec<SeedCase> {
        let cases = cases.iter().filter(|case| case.editions.contains(&edition));
        cases.filter_map(|case| SeedCase::of(case, highest_level)).collect()
    }

    fn of(case: &Case, highest_level: Level) -> Option<SeedCase> {
        let lines = case.source.to_str().ok()?.lines().map(str::trim_end);
        let lines: Vec<&str> = lines.collect();
        let start = case.steps.first()?.line - 1;
        let levels: Vec<Level> =
            case.levels.iter().copied().filter(|&level| level <= highest_level).collect();
        if levels.is_empty() || !is_safe_to_mutate(&(lines[start..].join("\n") + "\n")) {
            return None;
        }
        let is_heading = |line: &&str| line.starts_with("-- ") && line.ends_with(" --");
        let mut files = CaseFiles::new();
        for (file, content) in case.files.iter().zip(lines.split(is_heading).skip(1)) {
            let name = file.name.bytes().to_str().ok().filter(|name| is_plain(name))?;
            let settings = format!(" {}", file.settings()).trim_end().to_owned();
            let content = content.iter().map(|&line| line.to_owned()).collect();
            files.insert(name.to_owned(), (settings, content));
        }
        let steps = case.steps.iter().map(|step| lines[step.line - 1].to_owned()).collect();
        Some(SeedCase { levels, steps, files })
    }
}

/// Whether `word` needs no quotes in a case or a shell.
pub fn is_plain(word: &str) -> bool {
    !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_./=+".contains(c))
}

fn is_safe_to_mutate(text: &str) -> bool {
    let text = text.replace("&& ", "");
    // A mutation may turn any path into a target, and a target is removed when its action fails. To
    // protect files outside the case's folder, refuse a path that is absolute. Also refuse one such
    // as `$d/x`, which becomes absolute if the variable is empty.
    let masked = SAFE_PATHS.iter().fold(text.clone(), |text, path| text.replace(path, " safe"));
    let is_relative = |(at, _): (usize, &str)| {
        let before =
            masked[..at].trim_end_matches(|c: char| c.is_alphanumeric() || "._".contains(c));
        before.len() < at && !before.ends_with('$')
    };
    !UNSAFE_FRAGMENTS.iter().any(|word| text.contains(word))
        && masked.match_indices('/').all(is_relative)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_that_could_lead_outside_the_folder_makes_a_case_unfit() {
        for line in ["make /bin/sh", "make %{D}/x", "exec - : > $d/x", "makp ../x", "setv A=/a"] {
            assert!(!is_safe_to_mutate(line), "{line}");
        }
        assert!(is_safe_to_mutate(
            "make a/b.c\nmake {{root}}/a/b\nexec - cd a && : > %{INSTALLROOT}/lib/x"
        ));
    }
}
