//! Tests two properties of the reference interpreter on generated projects. Equivalent ways to write a
//! Mamfile give the same build, and an incremental build reruns exactly the actions that depend on an
//! edited source.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::project::{Folder, Outcome, Project, project};

fn folder(project: &Project) -> Folder {
    Folder::new(&project.mamfile(&project.lines), &project.sources)
}

/// Builds a fresh copy of `project`, with `lines` in place of the lines of its Mamfile.
fn build_as(project: &Project, lines: &[String]) -> Outcome {
    Folder::new(&project.mamfile(lines), &project.sources).build()
}

fn enclosed(first: &str, body: &[String], last: &str) -> Vec<String> {
    [&[first.to_owned()], body, &[last.to_owned()]].concat()
}

proptest! {
    #![proptest_config(crate::seeded(48))]

    #[test]
    fn white_space_and_comments_do_not_change_a_build(
        project in project(""),
        layouts in vec((
            select(&["", "\t", "   ", " \x0c"][..]),
            select(&[" ", "\t", "  \t "][..]),
            select(&["", "\r", " ", "\n", "\nnote done %{undefined}", "\r\n \t\r"][..]),
        ), 64),
    ) {
        let relaid = project.lines.iter().zip(layouts.iter().cycle());
        let lines: Vec<_> = relaid
            .map(|(line, (indent, gap, end))| format!("{indent}{}{end}", line.replacen(' ', gap, 2)))
            .collect();
        prop_assert_eq!(build_as(&project, &lines), folder(&project).build());
    }

    #[test]
    fn a_loop_equals_its_unrolling(project in project("%{w}"), rounds in 1..4usize) {
        let words = &["a", "bb", "c"][..rounds];
        let unroll = |lines: &[String]| -> Vec<String> {
            let round = |word| lines.iter().map(move |line| line.replace("%{w}", word));
            words.iter().copied().flat_map(round).collect()
        };
        let outer = |body: Vec<String>| {
            let lines = enclosed("make top", &body, "exec - echo %{^} %{?} > top\ndone");
            Folder::new(&project.mamfile(&lines), unroll(&project.sources)).build()
        };
        let looped = enclosed(&format!("loop w {}", words.join(" ")), &project.lines, "done");
        prop_assert_eq!(outer(looped), outer(unroll(&project.lines)));
    }

    #[test]
    fn incl_equals_its_text_in_place(project in project(""), one: Index, other: Index) {
        let [one, other] = [one, other].map(|index| index.index(project.lines.len() + 1));
        let mut lines = project.lines.clone();
        let moved = one.min(other)..one.max(other);
        let part: Vec<_> = lines.splice(moved, ["incl part".to_owned()]).collect();
        let split = Folder::new(&project.mamfile(&lines), &project.sources);
        split.write("part", &part.join("\n"));
        prop_assert_eq!(split.build(), folder(&project).build());
    }

    #[test]
    fn makp_equals_an_empty_block(
        project in project(""),
        attribute in select(&["", "dontcare", "ignore", "virtual"][..]),
        edited: Index,
    ) {
        let builds = ["makp NAME", "make NAME\ndone"].map(|form| {
            let respell = |line: &String| match line.strip_prefix("makp ") {
                Some(name) => form.replace("NAME", &format!("{name} {attribute}")),
                None => line.clone(),
            };
            let lines: Vec<_> = project.lines.iter().map(respell).collect();
            let folder = Folder::new(&project.mamfile(&lines), &project.sources);
            let first = folder.build();
            if !project.sources.is_empty() {
                folder.write(edited.get::<String>(&project.sources), "edited\n");
            }
            (first, folder.build())
        });
        prop_assert_eq!(&builds[0], &builds[1]);
    }

    #[test]
    fn a_first_build_makes_each_file_once_and_a_second_none(project in project("")) {
        let folder = folder(&project);
        let (first, second) = (folder.build(), folder.build());
        let targets: Vec<_> = project.targets.iter().map(|(name, _)| name.clone()).collect();
        prop_assert_eq!(first.actions, targets);
        prop_assert_eq!(second, Outcome { actions: Vec::new(), outputs: first.outputs });
    }

    #[test]
    fn an_edit_reruns_exactly_its_dependents_and_ends_like_a_clean_build(
        project in project(""),
        edits in vec(any::<Index>(), 1..4),
    ) {
        prop_assume!(!project.sources.is_empty());
        let (incremental, clean) = (folder(&project), folder(&project));
        let mut last = incremental.build();
        for (round, edit) in edits.iter().enumerate() {
            let source: &String = edit.get(&project.sources);
            for folder in [&incremental, &clean] {
                folder.write(source, &format!("edit {round}\n"));
            }
            last = incremental.build();
            let dependents = project.targets.iter().filter(|(_, below)| below.contains(source));
            let names: Vec<_> = dependents.map(|(name, _)| name.clone()).collect();
            prop_assert_eq!(&last.actions, &names);
        }
        prop_assert_eq!(last.outputs, clean.build().outputs);
    }
}
