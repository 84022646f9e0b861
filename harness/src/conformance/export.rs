//! Writes the files of a case to a folder, so that a user can run the case by hand.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context as _, Result, ensure};
use bstr::ByteSlice;
use mamake_common::text::shell_word;

use super::case::template::Context;
use super::case::{self, Case, FileName, Program, StepKind};
use super::sandbox::folder::Folder;
use super::sandbox::{self, Setting};
use crate::support::scope::{Level, listed};
use crate::support::{cleanup, progress, text};

/// Creates the files of `case` in `dir`, and returns the shell commands that carry out its steps.
pub fn export(case: &Case, dir: &Path, level: Option<Level>) -> Result<Vec<u8>> {
    let edition = case.home_edition();
    let highest = case.levels.iter().copied().rfind(|&level| edition.allows(level));
    let level = level.or(highest).filter(|&level| case.levels_up_to(level).contains(&level));
    let level = level
        .with_context(|| format!("{} has only the levels {}", case.id, listed(&case.levels)))?;

    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    ensure!(fs::read_dir(dir)?.next().is_none(), "{} is not empty", dir.display());
    let root = dir.canonicalize()?;
    if !cleanup::is_plain(&root) {
        let path = text::path(&root);
        progress::warn(&format!("many cases fail under a path that needs quotes, as {path} does"));
    }
    let mut search_path = root.join("bin").into_os_string();
    search_path.push(":");
    search_path.push(std::env::var_os("PATH").unwrap_or_default());
    let setting = Setting { level, root: root.clone(), search_path };
    let mut folder = Folder::new(root.clone());
    folder.lay_out(&case.files, setting.context())?;

    let mut script = vec![line("cd", [root.as_os_str().as_bytes()])];
    for (name, value) in sandbox::build_variables(&root, edition) {
        script.push(line("export", [[name.as_bytes(), b"=", value.as_bytes()].concat()]));
    }
    script.push(b"PATH=$PWD/bin:$PATH".to_vec());
    if case.source.contains_str(sandbox::PROGRAM_VARIABLE) {
        script.push(format!("export {}=$(command -v mamake)", sandbox::PROGRAM_VARIABLE).into());
    }
    script.extend(steps_as_shell(case, &folder, setting.context())?);
    Ok([script.join(&b'\n'), vec![b'\n']].concat())
}

/// Returns each step as a shell command, followed by its expectations as comments.
fn steps_as_shell(case: &Case, folder: &Folder, context: Context) -> Result<Vec<Vec<u8>>> {
    let path_of = |name: &FileName| folder.path_of(name).into_os_string().into_encoded_bytes();
    let source = text::clean_lines(&case.source)?;
    let mut script = Vec::new();
    for step in &case.steps {
        let written: Vec<&FileName> = match &step.kind {
            StepKind::Touch(names) => names.iter().collect(),
            StepKind::Copy { to: file, .. } | StepKind::Write { file, .. } => vec![file],
            _ => Vec::new(),
        };
        let parents =
            written.into_iter().filter_map(|name| Some(folder.path_of(name).parent()?.to_owned()));
        for parent in parents.filter(|parent| *parent != folder.root) {
            script.push(line("mkdir -p", [parent.as_os_str().as_bytes()]));
        }
        script.push(match &step.kind {
            StepKind::Run(run) => match &run.program {
                Program::Implementation(words) => {
                    line("mamake", case::split(&words.render(context))?)
                }
                Program::Shell(code) => line("sh -c", [code.render(context)]),
            },
            StepKind::SetVariable { name, value } => {
                line("export", [[&name[..], b"=", &value.render(context)].concat()])
            }
            StepKind::UnsetVariables(names) => line("unset", names),
            StepKind::ChangeFolder(name) => line("cd", [path_of(name)]),
            // In a manual run, no harness sets the mtimes. So `sleep` first, to give the changed file
            // a newer mtime than the others.
            StepKind::Touch(names) => line("sleep 1; touch", names.iter().map(path_of)),
            StepKind::Remove(names) => line("rm -r", names.iter().map(path_of)),
            StepKind::Copy { from, to } => line("sleep 1; cp", [path_of(from), path_of(to)]),
            StepKind::Write { file, content } => {
                [line("sleep 1; printf %s", [content.render(context)]), line(" >", [path_of(file)])]
                    .concat()
            }
        });
        let below = source
            .iter()
            .skip(step.line)
            .take_while(|line| line.starts_with(b" ") || line.starts_with(b"\t"));
        script.extend(below.map(|line| [b"#", *line].concat()));
    }
    Ok(script)
}

fn line<W: AsRef<[u8]>>(command: &str, arguments: impl IntoIterator<Item = W>) -> Vec<u8> {
    let words = arguments.into_iter().map(|word| shell_word(word.as_ref()));
    bstr::join(" ", std::iter::once(command.as_bytes().to_vec()).chain(words))
}
