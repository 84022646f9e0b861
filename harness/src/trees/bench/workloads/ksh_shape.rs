//! Generates a tree that has the proportions of the ksh source tree, but none of its text.
//!
//! The proportions were counted in ksh's Mamfiles at commit 7cb7a458. That tree has 7 leaves below two
//! levels of recursion. Its Mamfiles have 6,500 lines, with 1,300 `make` lines, 1,700 `prev` lines, 29
//! loops and 19 `bind` lines. Blocks nest 7 deep, and one header is named by 174 `prev` lines. A clean
//! build runs 909 actions, two thirds of them in the first library. Sources are found through the
//! viewpath.

use super::project::{BUILD, Project, SOURCE, numbered};

/// The workload size that gives a tree as large as ksh's. For any other size, the file counts in
/// `LEAVES` are scaled in proportion.
pub const FULL_SIZE: usize = 900;
/// The number of headers in one include chain, where each header includes the next. Their `make`
/// blocks are the most deeply nested blocks in the generated Mamfiles.
const CHAIN: usize = 5;

struct Leaf {
    folder: &'static str,
    name: &'static str,
    /// The number of object files that have a `make` block of their own.
    objects: usize,
    /// The number of object files whose rules come from a `loop` block.
    looped_objects: usize,
    headers: usize,
    generated_headers: usize,
    binds: &'static [&'static str],
}

const fn leaf(
    folder: &'static str,
    name: &'static str,
    [objects, looped_objects, headers, generated_headers]: [usize; 4],
    binds: &'static [&'static str],
) -> Leaf {
    Leaf { folder, name, objects, looped_objects, headers, generated_headers, binds }
}

const LEAVES: [Leaf; 7] = [
    leaf("cmd", "INIT", [8, 20, 10, 4], &[]),
    leaf("lib", "libbase", [460, 90, 160, 50], &[]),
    leaf("lib", "libload", [9, 3, 5, 2], &["base"]),
    leaf("lib", "libhash", [2, 2, 10, 1], &["base"]),
    leaf("lib", "libtools", [45, 15, 15, 4], &["base", "hash"]),
    leaf("cmd", "helper", [2, 1, 5, 1], &["base", "tools"]),
    leaf("cmd", "shell", [70, 60, 40, 20], &["base", "load", "tools"]),
];

/// Generates the tree at a scale at which a clean build runs about `size` actions.
pub fn clean(size: usize) -> Project {
    let mut project = Project { has_viewpath: true, ..Project::default() };
    let recursion = "make all virtual\n\texec - mamake -r '*/*' %{MAMAKEARGS}\ndone\n";
    project.add_mamfile(&format!("{SOURCE}/Mamfile"), recursion);
    for folder in ["bin", "lib/lib", "lib/mam"] {
        project.add(&format!("{BUILD}/{folder}/"), "");
    }
    for leaf in &LEAVES {
        leaf.add_to(&mut project, size);
    }
    project.with_arguments(&["-k"])
}

/// Generates the same tree as `clean`, but for timing builds that have nothing to do.
pub fn built(size: usize) -> Project {
    Project { stays_built: true, ..clean(size) }
}

impl Leaf {
    fn add_to(&self, project: &mut Project, size: usize) {
        let scaled = |count: usize| (count * size).div_ceil(FULL_SIZE);
        let objects = scaled(self.objects);
        let looped = scaled(self.looped_objects);
        let headers = scaled(self.headers);
        let generated = scaled(self.generated_headers);
        let mut mamfile = "setv FLAGS %{-debug-symbols?1?-g?-O?}\n".to_owned();
        mamfile += "shim - compile() { output=$1; shift; echo \"$@\" > \"$output\"; }\n";
        mamfile += "make all virtual\n";
        for library in self.binds {
            mamfile += &format!("bind -l{library}\n");
        }
        mamfile += &numbered("make g#.h\nmakp g#.in\nexec - compile %{@} %{<}\ndone\n", generated);
        for first in (0..headers).step_by(CHAIN) {
            let chain = first..headers.min(first + CHAIN);
            mamfile.extend(chain.clone().map(|number| format!("make h{number}.h\n")));
            mamfile += &format!("prev g{}.h\n{}", first % generated, "done\n".repeat(chain.len()));
        }
        mamfile += &format!("make {}\n", self.output_name());
        for number in 0..objects {
            // Every third object file depends on the first header, so that one header has many
            // dependents.
            let common = if number % 3 == 0 { 0 } else { number * 7 % headers };
            mamfile += &format!(
                "make o{number}.o\nmake o{number}.c\nprev h{common}.h\nprev h{}.h\ndone\n\
                 exec - compile %{{@}} %{{FLAGS}} -I. -Iinclude -c %{{<}}\ndone\n",
                number % headers
            );
        }
        mamfile += &format!("loop name {}\n", numbered(" l#", looped).trim_start());
        mamfile +=
            "make %{name}.o\nprev h0.h\nmakp %{name}.c\nexec - compile %{@} -c %{<}\ndone\ndone\n";
        let libraries: String =
            self.binds.iter().map(|name| format!(" %{{mam_lib{name}}}")).collect();
        mamfile += &format!("exec - compile %{{@}} %{{^}}{libraries}\ndone\n");
        mamfile += &self.install_rule(headers);
        mamfile += &format!("exec - echo {} is made\ndone\n", self.name);

        let path = format!("{}/{}", self.folder, self.name);
        project.add_mamfile(&format!("{SOURCE}/{path}/Mamfile"), &mamfile);
        project.add(&format!("{BUILD}/{path}/"), "");
        for (name, count) in
            [("g#.in\n", generated), ("h#.h\n", headers), ("o#.c\n", objects), ("l#.c\n", looped)]
        {
            for file in numbered(name, count).lines() {
                project.add(&format!("{SOURCE}/{path}/{file}"), "");
            }
        }
    }

    /// Returns the file name of the archive or program that is built in this folder.
    fn output_name(&self) -> String {
        if self.folder == "lib" { format!("{}.a", self.name) } else { self.name.to_owned() }
    }

    /// Returns the rule that installs the leaf's archive or program. For a library, the rule also
    /// writes the two files that `bind` reads: the list of required libraries, and the rules for its
    /// headers.
    fn install_rule(&self, headers: usize) -> String {
        let output_name = self.output_name();
        let Some(library) = self.name.strip_prefix("lib") else {
            return format!(
                "make %{{INSTALLROOT}}/bin/{output_name}\nprev {output_name}\nexec - compile %{{@}} %{{<}}\ndone\n"
            );
        };
        let needed: String = self.binds.iter().map(|name| format!(" -l{name}")).collect();
        let mut rule = format!("make %{{INSTALLROOT}}/lib/{output_name}\nprev {output_name}\n");
        rule += &format!("exec - echo -l{library}{needed} > %{{INSTALLROOT}}/lib/lib/{library}\n");
        rule += &format!("exec - {{ echo make _hdrdeps_lib{library}_ virtual\n");
        rule += &numbered(&format!("exec - echo makp {library}#.h dontcare\n"), headers);
        rule += &format!("exec - echo done; }} > %{{INSTALLROOT}}/lib/mam/{library}\n");
        rule + "exec - compile %{@} %{<}\ndone\n"
    }
}
