//! Tests that `mamtest build` remakes unusual kinds of outdated outputs: folders, symbolic links,
//! optional files, and files that an action writes in addition to its target.

use std::fs;

use predicates::str::contains;

use crate::support::Desk;

/// Writes the Mamfile if its text has changed, and runs a build, which must succeed.
fn build(desk: &Desk, mamfile: &str) {
    if fs::read_to_string(desk.path("tree/Mamfile")).ok().as_deref() != Some(mamfile) {
        desk.write("tree/Mamfile", mamfile);
    }
    desk.mamtest("build tree out").success();
}

fn read(desk: &Desk, name: &str) -> String {
    desk.read(&format!("out/{name}")).trim().to_owned()
}

#[test]
fn a_folder_whose_action_failed_while_it_overwrote_files_is_made_again() {
    let desk = Desk::new();
    let mamfile =
        "make doc\nmakp in\nexec - mkdir -p doc; cp in doc/1 && grep -v bad in > doc/2\ndone\n";
    desk.write("tree/in", "old\n");
    build(&desk, mamfile);
    desk.write("tree/in", "bad\n");
    for _ in 0..2 {
        desk.mamtest("build tree out").code(1);
    }
    desk.write("tree/in", "new\n");
    build(&desk, mamfile);
    assert_eq!([read(&desk, "doc/1"), read(&desk, "doc/2")], ["new", "new"]);
}

#[test]
fn the_users_files_in_a_folder_that_is_a_target_are_moved_aside() {
    let mamfile =
        |text: &str| format!("make doc\nexec - mkdir doc; echo {text} > doc/index\ndone\n");
    let desk = Desk::new();
    build(&desk, "");
    for (own_file, text) in [("doc/early", "1"), ("doc/notes", "2"), ("doc/index", "2")] {
        desk.write(format!("out/{own_file}"), "mine");
        build(&desk, &mamfile(text));
        assert_eq!(read(&desk, "doc/index"), text);
        assert_eq!(read(&desk, &format!(".mamtest-aside/edits/{own_file}")), "mine");
    }
}

#[test]
fn a_changed_action_runs_again_for_a_folder_that_the_tree_has() {
    let desk = Desk::new();
    desk.write("tree/doc/.keep", "");
    fs::File::open(desk.path("tree/doc")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    desk.write("tree/in", "");
    for text in ["old", "new"] {
        build(
            &desk,
            &format!("make doc\nmakp in\nexec - echo {text} > doc/index; touch doc\ndone\n"),
        );
        assert_eq!(read(&desk, "doc/index"), text);
    }
}

#[test]
fn a_link_that_now_points_to_another_old_file_outdates_its_dependent() {
    let desk = Desk::new();
    for system in ["linux", "bsd"] {
        desk.write(format!("tree/{system}.h"), system);
    }
    for system in ["linux", "bsd"] {
        build(
            &desk,
            &format!(
                "make user\nmake os.h\nexec - ln -s {system}.h os.h\ndone\nexec - cat os.h > user\ndone\n"
            ),
        );
        assert_eq!(read(&desk, "user"), system);
    }
}

#[test]
fn an_optional_target_that_is_no_longer_made_outdates_its_dependent() {
    let desk = Desk::new();
    for (input, wanted, result) in
        [("a", "a", "yes"), ("a", "b", "no"), ("b", "b", "yes"), ("c", "b", "no")]
    {
        if fs::read_to_string(desk.path("tree/in")).ok().as_deref() != Some(input) {
            desk.write("tree/in", input);
        }
        let optional = format!(
            "make opt dontcare\nmakp in\nexec - ! grep -q {wanted} in || echo yes > opt\ndone\n"
        );
        build(
            &desk,
            &format!("make user\n{optional}exec - cat opt > user || echo no > user\ndone\n"),
        );
        assert_eq!(read(&desk, "user"), result);
    }
}

#[test]
fn a_second_output_that_the_user_has_edited_or_removed_is_made_again() {
    let desk = Desk::new();
    let first = "make g.c\nexec - : > g.c; echo made > g.h; echo made > log\ndone\n";
    let mamfile = format!("{first}make g.h\nprev g.c\ndone\n");
    build(&desk, &mamfile);
    fs::remove_file(desk.path("out/g.h")).unwrap();
    build(&desk, &mamfile);
    assert_eq!(read(&desk, "g.h"), "made");
    desk.write("out/g.h", "mine");
    desk.write("out/log", "mine");
    desk.mamtest("build tree out").success().stderr(contains("there is a copy"));
    let files = ["g.h", ".mamtest-aside/edits/g.h", ".mamtest-aside/edits/log"];
    assert_eq!(files.map(|name| read(&desk, name)), ["made", "mine", "mine"]);
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "deps needs Linux")]
fn the_outputs_of_deps_are_kept_only_while_their_actions_are_unchanged() {
    let desk = Desk::new();
    let rule = |name: &str, text: &str| {
        format!("make {name}\nexec - echo {name}; echo {text} > {name}\ndone\n")
    };
    desk.write("tree/Mamfile", rule("a", "%{FLAG}") + &rule("b", "fixed"));
    desk.mamtest("deps tree --keep out -- mamake FLAG=1").success();
    desk.mamtest("build tree out -- mamake FLAG=2").success().stdout("a\n");

    desk.write("tree/Mamfile", "make doc\nexec - mkdir doc; test -e ../go\ndone\n");
    desk.mamtest("deps tree --keep out").code(2);
    desk.mamtest("build tree out").code(1);
}
