//! Writes down what a run did, as the expectations of a case.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Result, bail};
use bstr::ByteSlice;
use mamake::internals::{path, shell_word};
use signal_hook::low_level::signal_name;

use crate::case::Expectation;
use crate::case::template::escape;
use crate::judge::stderr;
use crate::play::{Ending, Play, Scene};
use crate::process::End;
use crate::sandbox::folder::read_plain_file;
use crate::text;

/// The content of a larger file, such as a program, would drown the case.
const LARGEST_FILE_RECORDED: usize = 4096;

/// The text of the case, with expectations under each run that has none.
pub fn complete(play: Play, with_diagnostics: bool) -> Result<Vec<u8>> {
    let origin = &play.case.origin;
    let mut additions: BTreeMap<usize, Vec<String>> = BTreeMap::new();
    let ending = play.perform(|scene| {
        let status = match scene.finished.end {
            End::Exit(status) => status.to_string(),
            End::Signal(signal) if scene.run.interruption.is_some() => {
                signal_name(signal).unwrap_or_default().to_owned()
            }
            end => return ControlFlow::Break((scene.step.line, end)),
        };
        if scene.run.outcomes == [Expectation::default()] {
            additions.insert(scene.step.line, expectations(&scene, &status, with_diagnostics));
        }
        ControlFlow::Continue(())
    })?;
    match ending {
        Ending::Completed => {}
        Ending::Stopped((line, end)) => bail!("{origin}:{line}: {end}, which no case may expect"),
        Ending::Stuck(step, error) => bail!("{origin}:{}: {error:#}", step.line),
    }
    let mut source = Vec::new();
    for (line, number) in text::clean_lines(&play.case.source)?.into_iter().zip(1..) {
        source.extend([line, b"\n"].concat());
        for addition in additions.remove(&number).unwrap_or_default() {
            source.extend(format!("  {}\n", addition.trim_end()).bytes());
        }
    }
    Ok(source)
}

fn expectations(scene: &Scene, status: &str, with_diagnostics: bool) -> Vec<String> {
    let (finished, folder) = (&scene.finished, &scene.sandbox.folder);
    let root = folder.root.as_os_str().as_bytes();
    let portable =
        |bytes: &[u8]| bytes.split_str(root).map(escape).collect::<Vec<String>>().join("{{root}}");
    let words =
        |names: &[Vec<u8>]| escape(&bstr::join(" ", names.iter().map(|name| shell_word(name))));
    let as_lines = |keyword: &str, text: &[u8]| -> Vec<String> {
        let written = |line: &[u8]| match line.strip_suffix(b"\n") {
            Some(line) => format!("{keyword} {}", portable(line)),
            None => format!("{keyword} {}{{{{noeol}}}}", portable(line)),
        };
        text.lines_with_terminator().map(written).collect()
    };

    let mut lines = vec![format!("status {status}")];
    lines.extend(as_lines("stdout", &finished.stdout));
    lines.push(format!("actions {}", words(&stderr::actions(&finished.stderr))));
    if with_diagnostics {
        let before = lines.len();
        lines.extend(
            stderr::diagnostics(&finished.stderr)
                .map(|line| format!("diagnostic {}", portable(line))),
        );
        if lines.len() == before {
            lines.push("quiet".to_owned());
        }
    }
    let new_files = folder.new_files();
    lines.push(format!("new-files {}", words(&new_files)));
    for name in new_files {
        let place = folder.root.join(path(&name));
        let content = read_plain_file(&place)
            .filter(|content| content.len() <= LARGEST_FILE_RECORDED && !place.is_symlink());
        let keyword = format!("file {}", words(&[name]));
        match content.as_deref() {
            Some([]) => lines.push(format!("{keyword} {{{{noeol}}}}")),
            Some(content) if !content.contains(&0) => lines.extend(as_lines(&keyword, content)),
            _ => {}
        }
    }
    lines
}
