//! Notes what a run did, and writes it down as the expectations of a case.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use mamake::internals::shell_word;
use signal_hook::low_level::signal_name;

use crate::case::Case;
use crate::case::template::escape;
use crate::judge::stderr;
use crate::play::Scene;
use crate::process::End;

/// Stands for the case's folder, which differs from play to play. No sane output holds it.
const ROOT: &[u8] = b"\0root\0";

#[derive(Clone, Debug)]
pub struct Observation {
    /// The step's line in the case.
    pub line: usize,
    pub end: End,
    pub stdout: Vec<u8>,
    pub actions: Vec<Vec<u8>>,
    pub diagnostics: Vec<Vec<u8>>,
    /// Everything but folders, with the content of those that are plain files.
    pub files: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

impl Observation {
    pub fn of(scene: &Scene) -> Observation {
        let (finished, folder) = (&scene.finished, &scene.sandbox.folder);
        let portable = |bytes: &[u8]| bytes.replace(folder.root.as_os_str().as_bytes(), ROOT);
        Observation {
            line: scene.step.line,
            end: finished.end,
            stdout: portable(&finished.stdout),
            actions: stderr::actions(&finished.stderr),
            diagnostics: stderr::diagnostics(&finished.stderr).map(portable).collect(),
            files: folder
                .contents()
                .map(|(name, content)| (name, content.as_deref().map(portable)))
                .collect(),
        }
    }

    pub fn status_line(&self) -> String {
        match self.end {
            End::Signal(signal) => format!("status {}", signal_name(signal).unwrap_or_default()),
            end => format!("status {end}"),
        }
    }

    pub fn stdout_lines(&self) -> Vec<String> {
        line_by_line("stdout", &self.stdout)
    }

    pub fn actions_line(&self) -> String {
        format!("actions {}", words(&self.actions))
    }

    pub fn diagnostic_lines(&self) -> Vec<String> {
        if self.diagnostics.is_empty() {
            return vec!["quiet".to_owned()];
        }
        self.diagnostics.iter().map(|line| format!("diagnostic {}", written(line))).collect()
    }

    pub fn file_lines(&self, name: &[u8]) -> Vec<String> {
        // The content of a larger file, such as a program, would drown the case.
        const LARGEST: usize = 4096;
        let word = words(&[name]);
        match self.files.get(name) {
            None => vec![format!("absent {word}")],
            Some(Some(content)) if content.is_empty() => vec![format!("file {word} {{{{noeol}}}}")],
            Some(Some(content)) if content.len() <= LARGEST => {
                line_by_line(&format!("file {word}"), content)
            }
            Some(_) => vec![format!("exists {word}")],
        }
    }
}

/// The text of `case`, with expectations added below the lines whose numbers are the keys.
/// All else stays as it was saved.
pub fn with_expectations(case: &Case, additions: &BTreeMap<usize, Vec<String>>) -> Vec<u8> {
    let end = if case.source.contains_str("\r\n") { "\r\n" } else { "\n" };
    let mut source = Vec::new();
    for (line, number) in case.source.lines_with_terminator().zip(1..) {
        source.extend(line);
        for addition in additions.get(&number).into_iter().flatten() {
            if !source.ends_with(b"\n") {
                source.extend(end.bytes());
            }
            source.extend(format!("  {}{end}", addition.trim_end()).bytes());
        }
    }
    source
}

pub fn words(names: &[impl AsRef<[u8]>]) -> String {
    escape(&bstr::join(" ", names.iter().map(|name| shell_word(name.as_ref()))))
}

fn written(bytes: &[u8]) -> String {
    bytes.split_str(ROOT).map(escape).collect::<Vec<String>>().join("{{root}}")
}

fn line_by_line(keyword: &str, text: &[u8]) -> Vec<String> {
    let lines = text.lines_with_terminator().map(|line| match line.strip_suffix(b"\n") {
        Some(line) => format!("{keyword} {}", written(line)),
        None => format!("{keyword} {}{{{{noeol}}}}", written(line)),
    });
    lines.collect()
}
