//! Generates `bind` lines and compiler probes, together with the installed files that they read.

use super::{BuildGenerator, Choices};

/// The names of the libraries. Each depends only on those after it in this list, so there is no
/// cycle.
const LIBRARIES: [&str; 3] = ["a", "b", "c"];

impl BuildGenerator<'_> {
    pub(super) fn bind(&mut self, choices: &mut Choices) {
        let own =
            LIBRARIES.iter().position(|name| self.mamfile.path.contains(&format!("lib{name}")));
        let index = choices.below(LIBRARIES.len()).max(own.unwrap_or(0));
        let library = LIBRARIES[index];
        let is_new = !self.mamfile.bound.contains(library);
        self.draft.add_feature("bind");
        match choices.below(4) {
            1 => {
                self.draft.add_feature("installed archive");
                let archive = self.installed(&format!("lib/lib{library}.a"));
                self.draft.create(&archive, choices.one_of(["", " age=15"]), &[]);
                self.sources.push(archive);
            }
            2 if is_new && self.loops().next().is_none() => self.local_archive(library),
            _ => {}
        }
        if choices.chance(35) {
            self.draft.add_feature("list of libraries");
            let needed = LIBRARIES[index..].iter().take(1 + choices.below(3));
            let words: Vec<String> = needed.map(|name| format!("-l{name}")).collect();
            let file = if choices.chance(50) {
                self.installed(&format!("lib/lib/{library}"))
            } else {
                self.build_path(&format!("{library}.req"))
            };
            self.draft.create(&file, "", &[&words.join(" ")]);
        }
        if choices.chance(25) {
            self.header_rules(library);
        }
        let is_optional = choices.chance(25);
        if is_optional {
            self.draft.add_feature("bind dontcare");
            self.install_compiler();
        }
        self.write(&format!("bind -l{library}{}", if is_optional { " dontcare" } else { "" }));
        self.mamfile.bound.insert(library);
        if choices.chance(60) {
            self.exec(&format!("echo link '%{{mam_lib{library}}}'"));
        }
    }

    /// Binds an installed archive twice, and changes the archive in between. An implementation that
    /// caches the archive's mtime would miss the change.
    pub(super) fn bind_after_change(&mut self, choices: &mut Choices) {
        // The name `z` is not in `LIBRARIES`, so no leaf builds this library and no list of libraries
        // names it.
        let archive = self.installed("lib/libz.a");
        self.draft.add_feature("archive changed between binds");
        self.draft.create(&archive, " age=40", &[]);
        self.open_virtual_rule();
        self.write("bind -lz");
        self.exec(&format!("echo more >> {{{{root}}}}/{archive}"));
        self.close();
        self.open_rule(choices);
        self.write("bind -lz");
    }

    fn installed(&self, name: &str) -> String {
        format!("{}/{name}", self.install_root)
    }

    fn local_archive(&mut self, library: &str) {
        let archive = format!("lib{library}.a");
        self.draft.add_feature("local archive");
        for line in [&format!("make {archive}"), "  exec - echo archive > %{@}", "done"] {
            self.write(line);
        }
        self.outputs.push(self.build_path(&archive));
        self.mamfile.made.push(archive);
    }

    fn header_rules(&mut self, library: &str) {
        self.draft.add_feature("header rules");
        let header = self.installed(&format!("include/{library}.h"));
        self.draft.create(&header, " age=5", &[]);
        let rules = [
            &format!("make _hdrdeps_lib{library}_ virtual"),
            &format!("  makp {{{{root}}}}/{header}"),
            "done",
        ];
        self.draft.create(&self.installed(&format!("lib/mam/{library}")), "", &rules);
        self.sources.push(header);
    }

    /// Adds a fake compiler that can link every library except `b`. The compiler probe names its
    /// results file after a hash of `CC`. So `CC` must not hold the compiler's absolute path, or that
    /// file name would differ between the runs that are compared.
    fn install_compiler(&mut self) {
        self.draft.create("bin/cc", " mode=755", &["#!/bin/sh", "case $* in *-lb) exit 1; esac"]);
        self.export("CC=/usr/bin/env cc");
        self.export("CCFLAGS=-O");
    }

    pub(super) fn probe(&mut self, choices: &mut Choices) {
        self.draft.add_feature("probe");
        self.install_compiler();
        let witness =
            if choices.chance(30) && self.draft.risks("dry-run-order") { "" } else { " >> probes" };
        let script = ["#!/bin/sh", &format!("echo probing{witness}; echo setv X probed > $1")];
        self.draft.create(&self.installed("bin/mamprobe"), " mode=755", &script);
        self.draft.create(&self.installed("lib/probe/C/mam/"), "", &[]);
        self.write("setv CC cc");
        self.mamfile.defined.insert("X");
    }
}
