//! Tests `mamtest build` on trees that are git checkouts. `build` works in a copy of the tree. Git must
//! give the same answers in that copy as in the tree, and must never change the user's repository.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use assert_cmd::Command;
use walkdir::WalkDir;

use crate::support::{Desk, MAMTEST};

/// Git commands that a build might use to find out the version and the state of its checkout.
const QUESTIONS: &str = "git rev-parse HEAD; git describe --always --dirty; git symbolic-ref -q HEAD; \
    git diff-index --quiet HEAD; echo $?; git status --porcelain | cut -c1-2; git log --format=%s";
/// Git commands that would damage the user's checkout if they could reach it.
const HAVOC: &str = "git update-index --really-refresh; git stash; git stash pop; git add -A; git commit -m x; \
    git tag havoc; git worktree repair; git worktree prune; git submodule update --force --recursive; \
    git submodule foreach --recursive git clean -fdx; git reset --hard HEAD^; git clean -fdx; git gc";

/// Shell code that creates the repository `user/origin`. It has three things that `mamtest` changes in
/// a copy: a `mamake.c`, which is replaced; a symbolic link into the tree, which is redirected; and the
/// folder `src/cmd/nmake`, which is omitted.
const ORIGIN: &str = r#"
    mkdir -p user/origin; cd user/origin; git init -q
    mkdir -p src/cmd/INIT src/cmd/nmake
    echo '#define RELEASE_DATE "2024-12-01"' > src/cmd/INIT/mamake.c
    echo > src/cmd/nmake/file; echo > source; ln -s "$PWD/../origin/source" link
    printf 'make all virtual\nexec - eval "$CODE" || :\ndone\n' > Mamfile
    git add .; git commit -qm first; git tag -am v1 v1; git commit -qm second --allow-empty; cd ..
"#;

/// Each entry is shell code that creates `user/tree` as a different kind of checkout, such as a clone,
/// a linked worktree or a submodule.
const LAYOUTS: [&str; 11] = [
    "git clone -q origin tree",
    "git clone -q --shared origin tree; echo ../../../origin/.git/objects > tree/.git/objects/info/alternates",
    "git clone -q --separate-git-dir=apart origin tree",
    "git clone -q origin tree; mv tree/.git apart; ln -s ../apart tree/.git",
    "git clone -q origin tree; git -C tree config core.worktree $PWD/tree; git -C tree worktree add -q ../other",
    "git -C origin worktree add -q ../tree",
    "git clone -q --bare origin bare; git -C bare worktree add -q ../tree",
    "git -C origin worktree add -q ../tree; cd tree; git config extensions.worktreeConfig true; \
     git config --worktree core.worktree $PWD",
    "git init -q; git submodule add -q ./origin tree; git commit -qm super",
    "git clone -q origin mid; git -C mid submodule add -q ../origin inner; git -C mid commit -qm inner; \
     git clone -q origin tree; cd tree; git submodule add -q ../mid lib; git commit -qm lib; \
     git submodule update -q --init --recursive; echo mine > lib/inner/notes; git -C lib/inner stash -qu",
    "cp -R origin tree; rm -rf tree/.git; git init -q; printf 'origin\\n*.o\\n' > .gitignore; : > tree/x.o; \
     git add .; git commit -qm around",
];

fn shell(desk: &Desk, code: &str) -> String {
    let mut shell = Command::new("sh");
    shell.args(["-c", code]).current_dir(desk.path("")).env_clear();
    shell.env("PATH", std::env::var_os("PATH").unwrap()).env("HOME", desk.path(""));
    shell.env("TMPDIR", desk.path("tmp")).env("MAMTEST", MAMTEST);
    let outcome = shell.env("QUESTIONS", QUESTIONS).env("HAVOC", HAVOC).assert().success();
    String::from_utf8(outcome.get_output().stdout.clone()).unwrap()
}

fn desk_with(layout: &str) -> Desk {
    let desk = Desk::new();
    desk.write(
        ".gitconfig",
        "[user]\nname = a\nemail = a@example.invalid\n[protocol \"file\"]\nallow = always\n",
    );
    shell(&desk, &format!("set -e; {ORIGIN}{layout}"));
    desk
}

/// Returns the ctime of each of the user's files. Any change to a file's content or metadata changes
/// its ctime.
fn users_files(desk: &Desk) -> BTreeMap<PathBuf, (i64, i64)> {
    let entries = WalkDir::new(desk.path("user")).into_iter();
    let entries = entries.filter_entry(|entry| entry.file_name() != "out").map(Result::unwrap);
    let files = entries.filter(|entry| !entry.file_type().is_dir());
    files
        .map(|entry| {
            (
                entry.path().to_owned(),
                entry.metadata().map(|file| (file.ctime(), file.ctime_nsec())).unwrap(),
            )
        })
        .collect()
}

fn git_answers_as_in_the_tree_and_changes_only_the_copy() {
    for layout in LAYOUTS {
        let desk = desk_with(layout);
        for edit in [
            ":",
            "echo >> src/cmd/INIT/mamake.c",
            "git checkout -q .",
            "echo edited > source; : > notes",
        ] {
            let in_place =
                shell(&desk, &format!("cd user/tree; {edit}; git status > /dev/null; {QUESTIONS}"));
            let before = users_files(&desk);
            let in_copy = shell(&desk, "CODE=$QUESTIONS $MAMTEST build user/tree out");
            assert_eq!(in_copy, in_place, "{layout}, after {edit}");
            shell(&desk, "CODE=$HAVOC $MAMTEST build user/tree out");
            assert!(users_files(&desk) == before, "{layout}, after {edit}");
        }
    }
}

fn the_variables_of_a_git_hook_do_not_reach_the_build() {
    let desk = desk_with(
        "git clone -q origin tree; echo edited > tree/source; git clone -q origin plain; mv plain/.git apart",
    );
    for (tree, git_dir) in [("tree", "tree/.git"), ("plain", "apart")] {
        let hook = format!(
            "export GIT_DIR=$PWD/user/{git_dir} GIT_WORK_TREE=$PWD/user/{tree}; \
             export GIT_INDEX_FILE=$GIT_DIR/index GIT_OBJECT_DIRECTORY=$GIT_DIR/objects GIT_COMMON_DIR=$GIT_DIR"
        );
        let in_place =
            shell(&desk, &format!("{hook}; cd user/{tree}; git status > /dev/null; {QUESTIONS}"));
        let before = users_files(&desk);
        let build = format!("$MAMTEST build user/{tree} out-{tree}");
        assert_eq!(shell(&desk, &format!("{hook}; CODE=$QUESTIONS {build}")), in_place);
        shell(
            &desk,
            &format!("{hook}; CODE=$HAVOC {build}; CODE=$HAVOC $MAMTEST races user/{tree}"),
        );
        assert!(users_files(&desk) == before, "{tree}");
    }
}

fn git_in_a_copy_does_not_find_an_enclosing_checkout() {
    let desk = desk_with(
        "git clone -q origin around; echo edited > around/source; cp -R origin ../tree; rm -rf ../tree/.git",
    );
    let before = users_files(&desk);
    for command in
        ["mamake", "env -i PATH=\"$PATH\" HOME=\"$HOME\" CODE=\"$CODE\" $PWD/real/mamake; mamake"]
    {
        let code = format!(
            "export CODE=\"git rev-parse HEAD; $HAVOC\"; $MAMTEST build tree user/around/out -- sh -c '{}'",
            command.replace("$PWD", "$HOME")
        );
        assert_eq!(shell(&desk, &code), "");
    }
    shell(
        &desk,
        "mkdir user/around/out/tmp; CODE=$HAVOC TMPDIR=$PWD/user/around/out/tmp $MAMTEST races tree",
    );
    assert!(users_files(&desk) == before);
}

fn a_copy_of_format_1_is_detached_from_the_users_repository() {
    let desk = desk_with("git -C origin worktree add -q ../tree; echo edited > tree/source");
    shell(
        &desk,
        r#"cp -pR user/tree out; printf 'format 1\n%s/user/tree\n' "$(pwd -P)" > out/.mamtest-copy"#,
    );
    let before = users_files(&desk);
    shell(&desk, "CODE=$HAVOC $MAMTEST build user/tree out");
    assert!(users_files(&desk) == before);
}

fn a_clean_subfolder_stays_clean_and_its_repository_is_not_written() {
    for state in [
        "git sparse-checkout set --sparse-index tree/src; echo new > tree/src/new; git add tree/src/new",
        "git update-index --split-index",
        "git update-index --assume-unchanged tree/source; echo local > tree/source",
        "echo '*/source text eol=crlf' > .gitattributes; git add .gitattributes; git commit -qm crlf; \
         rm tree/source; git checkout -q tree/source",
        "echo '/tree/my ?otes' >> .git/info/exclude; : > 'tree/my *otes'",
    ] {
        let desk = desk_with(&format!(
            "cp -R origin tree; rm -rf tree/.git tree/link; mkdir other; echo > other/file; git init -q; \
             echo origin > .gitignore; echo > tree/src/file; git add .; git commit -qm around; {state}"
        ));
        let questions = "git describe --always --dirty; git status --porcelain | cut -c1-2";
        let in_place = shell(&desk, &format!("cd user/tree; {questions}"));
        let before = users_files(&desk);
        let in_copy = shell(&desk, &format!("CODE='{questions}' $MAMTEST build user/tree out"));
        assert_eq!(in_copy, in_place, "{state}");
        assert!(users_files(&desk) == before, "{state}");
    }
}

pub fn trials() -> Vec<libtest_mimic::Trial> {
    requiring!(
        crate::GIT;
        git_answers_as_in_the_tree_and_changes_only_the_copy,
        the_variables_of_a_git_hook_do_not_reach_the_build,
        git_in_a_copy_does_not_find_an_enclosing_checkout,
        a_copy_of_format_1_is_detached_from_the_users_repository,
        a_clean_subfolder_stays_clean_and_its_repository_is_not_written,
    )
}
