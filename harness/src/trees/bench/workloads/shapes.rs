//! Generators of benchmark workloads. Each takes a `size`, which scales one property of the build, such
//! as the number of rules or the length of a line.
//!
//! What a workload prints depends on its work, so an implementation that skips the work is detected.
//! The workloads avoid the known bugs and limits of the original `mamake`, except for its hang under
//! `-j` (`lost-wakeup`). To stay within those limits, lines are shorter than 4,094 bytes, and a large
//! action is only printed, with `-n`.

use super::objects::ObjectGraph;
use super::project::{BUILD, Project, SOURCE, numbered};

/// The number of rules in a group. Grouping lets the number of rules grow without giving any one rule
/// a very long list of prerequisites.
const GROUP: usize = 100;

/// Repeats `lines` `size` times, with `#` replaced by a counter as in `numbered`. Every `GROUP`
/// copies are wrapped in a virtual rule whose name is `kind` followed by a number.
fn in_groups(kind: &str, lines: &str, size: usize) -> String {
    let mut body = String::new();
    for first in (0..size).step_by(GROUP) {
        body += &format!("make {kind}{first} virtual\n");
        for number in first..size.min(first + GROUP) {
            body += &lines.replace('#', &number.to_string());
        }
        body += "done\n";
    }
    body
}

/// Returns Mamfile lines that set `WORDS` to `count` words: `w0`, `w1` and so on. The words are
/// collected from prerequisites, because a single `setv` line would be too long for the original
/// `mamake`.
fn words(count: usize) -> String {
    let mut lines = "make words virtual\n".to_owned();
    lines += &numbered("makp w# virtual\n", count);
    lines + "setv WORDS %{^}\ndone\n"
}

/// Defines `size` rules, and refers to each with `prev`. The names have a long common prefix and come
/// in long sorted sequences, which is the worst case for a poor hash function and for an unbalanced
/// tree.
pub fn rules(size: usize) -> Project {
    const NAME: &str = "lib/component/module/unit#.o";
    let made = in_groups("made", &format!("make {NAME} virtual\ndone\n"), size);
    let used = in_groups("used", &format!("prev {NAME}\n"), size);
    let last = NAME.replace('#', &(size - 1).to_string());
    Project::of_rule(&format!("{made}{used}prev {last}\n"), "%{<}")
}

/// Returns a build with `size` object files that are up to date, followed by one rule that is due.
pub fn up_to_date(size: usize) -> Project {
    let stale = "make stale dontcare notrace\nprev f0.c\nexec - echo stale is due\ndone\n";
    let mut project = ObjectGraph::up_to_date(size).project(stale);
    project.add("stale", "");
    project.old_files.push("stale".to_owned());
    project
}

/// Returns the `up_to_date` build with `-j4`. Only its last rule is due, so it measures the overhead
/// that `-j` adds to each rule.
pub fn up_to_date_under_jobs(size: usize) -> Project {
    up_to_date(size).with_arguments(&["-j4"])
}

pub fn prerequisites(size: usize) -> Project {
    let body = numbered("makp p# virtual\nsetv last %{<}\n", size);
    Project::of_rule(&body, "%{last} %{<}")
}

pub fn prev_lines(size: usize) -> Project {
    let headers = numbered("makp h#.h virtual\n", GROUP);
    let user = format!("make user# virtual\n{}done\n", numbered("prev h#.h\n", GROUP));
    Project::of_rule(&(headers + &numbered(&user, size / GROUP)), "%{<}")
}

pub fn variables(size: usize) -> Project {
    let body = numbered("setv v# value#\nsetv w# %{v#}\n", size);
    Project::of_rule(&body, &format!("%{{w0}} %{{w{}}}", size - 1))
}

/// Returns a build with `size` lines: comments, blank lines, and `setv` lines for the same two
/// variables. The lines define nothing new, so an implementation's memory should not grow with `size`.
pub fn lines(size: usize) -> Project {
    let five = "note a comment of an ordinary length, with %{nothing} to expand\n\n\
                setv A a value that is only kept the first time\n\
                setv B %{A?*?%{A+%{U-nested}}?empty?} and %{A}\n\t\t\tnote\n";
    Project::of_rule(&five.repeat(size / 5), "%{B}")
}

/// Returns a build with 2,000 lines of about `size` bytes each, with many words and variable
/// references.
pub fn long_lines(size: usize) -> Project {
    let line = format!("setv B {}.\n", "a %{A} b ".repeat(size / 9));
    Project::of_rule(&format!("setv A value\n{}", line.repeat(2000)), "%{B}")
}

/// Returns a build that creates one value of `size` bytes, and then copies, compares and prints it.
pub fn long_value(size: usize) -> Project {
    let mut body = format!("setv K {}\n", "123456789 ".repeat(99) + "123456789.");
    body += &format!("setv L {}\n", "%{K}".repeat(20));
    body += &format!("setv V {}\n", "%{L}".repeat(size / 20_000));
    body += &numbered("setv C# %{V?*?%{V}?empty?}\n", 4);
    Project::of_rule(&body, "%{C3}").with_arguments(&["-n"])
}

pub fn long_action(size: usize) -> Project {
    let body = numbered("exec - echo line # of a long action\n", size);
    Project::of_rule(&body, "end").with_arguments(&["-n"])
}

/// Returns a dry run that prints `size` actions.
pub fn printed_actions(size: usize) -> Project {
    let rule = "make o#.o\nmakp s#.c virtual\nexec - cc -o %{@} -c %{<} %{^}\ndone\n";
    Project::of_rule(&in_groups("group", rule, size), "end").with_arguments(&["-n"])
}

/// Returns a build with 30 chains of nested blocks. Each chain is `size` blocks deep.
pub fn nesting(size: usize) -> Project {
    let mut body = String::new();
    for chain in 0..30 {
        body += &numbered(&format!("make c{chain}_# virtual\n"), size);
        body += &format!("setv deepest{chain} %{{@}}\n");
        body += &"done\n".repeat(size);
    }
    Project::of_rule(&body, "%{deepest29}")
}

/// Returns a build with a loop over `size` words. The loop starts after about `size` other lines, and
/// contains a short inner loop.
pub fn loops(size: usize) -> Project {
    let inner = "loop s a b c\nsetv seen %{w}%{s}\ndone\n";
    let body = format!("{}loop w %{{WORDS}}\n{inner}prev %{{w}}\ndone\n", words(size));
    Project::of_rule(&body, "%{seen} %{<}")
}

pub fn includes(size: usize) -> Project {
    let mut project = Project::of_rule(
        &numbered("loop n #\nincl outer.mam\ndone\n", size),
        &format!("%{{v{}}}", size - 1),
    );
    project.add("outer.mam", "note the outer file\nincl inner.mam\n");
    project.add("inner.mam", "setv v%{n} included%{n}\n");
    project
}

/// Returns a build with `size` sources that are found through the viewpath. The implementation must
/// replace their names in each action with their paths in the source folder.
pub fn viewpath(size: usize) -> Project {
    let rule = "make o#.o\nmakp s#.c\nexec - cc -I. -Iinclude -DNUMBER=# -c s#.c s0.c\ndone\n";
    let mut project = Project { has_viewpath: true, ..Project::default() }.with_arguments(&["-n"]);
    project.add_mamfile(&format!("{SOURCE}/Mamfile"), &in_groups("group", rule, size));
    for number in 0..size {
        project.add(&format!("{SOURCE}/s{number}.c"), "");
    }
    project
}

/// Returns a build that binds each of `size` libraries twice. Each library has an archive, a list of
/// required libraries, and a file with the rules for its headers.
pub fn libraries(size: usize) -> Project {
    let body = in_groups("first", "bind -lx#\n", size) + &in_groups("again", "bind -lx#\n", size);
    let mut project = Project::of_rule(&body, &format!("%{{mam_libx{}}}", size - 1));
    for number in 0..size {
        project.add(&format!("{BUILD}/lib/libx{number}.a"), "");
        project.add(&format!("{BUILD}/lib/lib/x{number}"), &format!("-lx{number} -lx0 -lm\n"));
        let headers =
            format!("make _hdrdeps_libx{number}_ virtual\nmakp x{number}.h dontcare\ndone\n");
        project.add(&format!("{BUILD}/lib/mam/x{number}"), &headers);
    }
    project.add(&format!("{BUILD}/lib/lib/x0"), "-lx0 -lm\n");
    project
}

/// Returns a recursive build with `size` leaves (subfolders), which `-r` must scan and sort by their
/// dependencies. It uses `-N`, so the command for each leaf is printed but not run.
pub fn leaves(size: usize) -> Project {
    let mut project = Project::default().with_arguments(&["-N", "-r", "leaves/*"]);
    for number in 0..size {
        let body = format!("bind -l{}\nbind -l{}\n{}", number / 2, number / 3, "note\n".repeat(50));
        project.add_mamfile(
            &format!("leaves/lib{number}/Mamfile"),
            if number > 0 { &body } else { "" },
        );
    }
    project
}

/// Passes `size` environment variables, `size` `NAME=value` operands, and `size` targets on the
/// command line.
pub fn arguments(size: usize) -> Project {
    let body = in_groups("group", "make t# virtual\nsetv used# %{E#} %{O#}\ndone\n", size);
    let mut project = Project::of_rule(&body, &format!("%{{used{}}}", size - 1));
    for number in 0..size {
        project.variables.push((format!("E{number}"), format!("environment{number}")));
        project.arguments.extend([format!("O{number}=operand{number}"), format!("t{number}")]);
    }
    project.with_arguments(&["all"])
}

pub fn scripts(size: usize) -> Project {
    let pair = "setv a# %{A@echo $2#}\nsetv b# %{A|read x; echo $x#}\n";
    let body = format!("setv A one two\n{}", numbered(pair, size / 2));
    Project::of_rule(&body, &format!("%{{a0}} %{{b{}}}", size / 2 - 1))
}

/// Returns a build with one script reference, `%{A@SCRIPT}`, whose script prints `size` bytes.
pub fn script_output(size: usize) -> Project {
    let body = format!("setv A one\nsetv B %{{A@printf %0{size}d 0}}\n");
    Project::of_rule(&body, "%{B}").with_arguments(&["-n"])
}

/// Runs `size` actions with a shim of 40 KB, which is code that is put before each action. The shim
/// has only comments, so it costs the shell almost no time. But an implementation that keeps a copy of
/// the shim for each action needs noticeably more memory.
pub fn actions(size: usize) -> Project {
    let shim = format!("shim - # {}\n", "s".repeat(2000)).repeat(20);
    let rule = "make t# dontcare notrace\nexec - echo #\ndone\n";
    Project::of_rule(&(shim + &in_groups("group", rule, size)), "end")
}

pub fn short_jobs(size: usize) -> Project {
    actions(size).with_arguments(&["-j4"])
}

/// Runs 60 jobs with `-j16`, after `size` rules and variables that are irrelevant to those jobs.
pub fn jobs_among_rules(size: usize) -> Project {
    let idle = in_groups("idle", "makp r# virtual\nsetv v# #\n", size);
    let jobs = numbered("make t# dontcare notrace\nexec - echo #\ndone\n", 60);
    Project::of_rule(&(idle + &jobs), "end").with_arguments(&["-j16"])
}

/// Runs two parallel jobs that each print `size` bytes, which the implementation must buffer and then
/// print.
pub fn job_output(size: usize) -> Project {
    let rule = format!("make t# dontcare notrace\nexec - printf '%0{size}d\\n' #\ndone\n");
    Project::of_rule(&numbered(&rule, 2), "end").with_arguments(&["-j4"])
}

/// Returns a build that takes `size` milliseconds, and makes the implementation wait in five ways. It
/// waits for a script reference, for an action that cannot run in parallel, at a `prev`, for a free job
/// slot, and at a `done`.
///
/// Each sleep lasts a sixth of the total. The first three waits take one sleep each. The last two come
/// from twelve jobs under `-j4`, which take the time of three sleeps if four jobs always overlap.
pub fn waits(size: usize) -> Project {
    let sleep = format!("sleep {:.3}", size as f64 / 6000.0);
    let job = |name: &str, attribute: &str| {
        format!("make {name} {attribute} notrace\nexec - {sleep}; echo {name}\ndone\n")
    };
    let body = [
        format!("setv A a\nsetv B %{{A@{sleep}; echo script}}\n"),
        job("foreground", "virtual"),
        job("awaited", "dontcare") + "prev awaited\n",
        numbered(&job("job#", "dontcare"), 12),
    ];
    Project::of_rule(&body.concat(), "%{B}").with_arguments(&["-j4"])
}
