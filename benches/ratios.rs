//! Measures the time ratios that `docs/performance.md` reports.
//!
//! Criterion times one tool after another, so a drift in the machine's speed would distort the
//! ratios. Here the commands that are compared, the *contestants*, take turns. Each ratio compares
//! two times from the same round.

mod common;

use std::path::Path;
use std::process::Command;
use std::time::Instant;
use std::{env, io};

use common::tools::Tool;
use common::trees;
use mamtest::workloads::{Project, numbered};

const ROUNDS: usize = 21;
const ROUNDS_OF_REPLAYS: usize = 5;

struct Contestant<'a> {
    name: &'a str,
    run: Box<dyn Fn() + 'a>,
}

fn main() -> io::Result<()> {
    // `cargo test --benches` also runs this program, but without `--bench`. Nothing is timed then.
    if !env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let filter = env::args().skip(1).find(|argument| !argument.starts_with('-'));
    let is_wanted = |title: &str| filter.as_ref().is_none_or(|filter| title.contains(filter));
    let reference = &Tool::all()[0];

    if is_wanted("nothing to do") {
        let large = trees::up_to_date_objects(100_000)?;
        let small = trees::up_to_date_objects(10_000)?;
        compare_tools("nothing to do", large.path(), 1);
        compare_sizes("objects", reference, large.path(), small.path());
    }
    for name in trees::SHAPES.into_iter().filter(|name| is_wanted(name)) {
        let large = trees::shape(name, 100_000)?;
        let small = trees::shape(name, 10_000)?;
        compare_sizes(name, reference, large.path(), small.path());
    }
    if is_wanted("2000 tiny actions") {
        for jobs in [1, 2] {
            let title = format!("2000 tiny actions at -j{jobs}");
            compare_tools(&title, trees::tiny_actions()?.path(), jobs);
        }
    }
    for command in ["compare --impl reference --orders 3", "bench --scale 0 --jobs 8 --runs 1"] {
        let title = format!("replay: {command}");
        if is_wanted(&title) {
            compare_replays(&title, command)?;
        }
    }
    Ok(())
}

fn compare_tools(title: &str, tree: &Path, jobs: usize) {
    let tools = Tool::for_jobs(jobs);
    let contestants = tools
        .iter()
        .map(|tool| Contestant { name: tool.name, run: Box::new(move || tool.run(tree, jobs)) });
    compare(title, &contestants.collect::<Vec<Contestant>>(), ROUNDS);
}

fn compare_sizes(title: &str, tool: &Tool, large: &Path, small: &Path) {
    let contestants = [("100,000", large), ("10,000", small)]
        .map(|(name, tree)| Contestant { name, run: Box::new(move || tool.run(tree, 1)) });
    compare(title, &contestants, ROUNDS);
}

/// Times `mamtest COMMAND` on two trees, one with 4,000 actions and one with 400. Each tree's build is
/// recorded first, so the timed runs replay the actions instead of running them.
fn compare_replays(title: &str, command: &str) -> io::Result<()> {
    let lines = "make o#\nexec - echo # > o#\ndone\nmake p#\nprev o#\nexec - cp o# p#\ndone\n";
    let pairs =
        |count: usize| trees::write_project(&Project::of_rule(&numbered(lines, count), "made"));
    let large = pairs(2_000)?;
    let small = pairs(200)?;
    let replay = |tree: &Path| {
        let mut mamtest = Command::new(env!("CARGO_BIN_EXE_mamtest-for-benches"));
        mamtest.args(command.split(' ')).args([".", "--replay", "recording"]).current_dir(tree);
        if command.starts_with("compare") {
            mamtest.args(["--", "mamake", "-j8"]);
        }
        // Cargo sets `LD_LIBRARY_PATH`, which would slow down the start of every shell.
        let output = mamtest.env_remove("LD_LIBRARY_PATH").output();
        assert!(output.is_ok_and(|output| output.status.success()), "{title} failed");
    };
    let contestants = [("4,000", large.path()), ("400", small.path())].map(|(name, tree)| {
        // This first run records the build that the later runs replay. It is not timed.
        replay(tree);
        Contestant { name, run: Box::new(move || replay(tree)) }
    });
    compare(title, &contestants, ROUNDS_OF_REPLAYS);
    Ok(())
}

/// Times the contestants, which are the commands to compare, for `rounds` rounds. Prints the median
/// time of each contestant. Also prints the ratio of the first contestant's time to each other time.
fn compare(title: &str, contestants: &[Contestant], rounds: usize) {
    let mut seconds: Vec<Vec<f64>> = vec![Vec::new(); contestants.len()];
    for round in 0..rounds {
        // A different contestant goes first in each round.
        for turn in (0..contestants.len()).map(|turn| (turn + round) % contestants.len()) {
            let started = Instant::now();
            (contestants[turn].run)();
            seconds[turn].push(started.elapsed().as_secs_f64());
        }
    }
    println!("{title}");
    for (position, (contestant, own)) in contestants.iter().zip(&seconds).enumerate() {
        let [_, median, _] = quartiles(own.iter().copied());
        let [low, ratio, high] =
            quartiles(seconds[0].iter().zip(own).map(|(first, own)| first / own));
        print!("  {:10}{median:8.3} s", contestant.name);
        if position > 0 {
            print!("   ratio {ratio:.2} (quartiles {low:.2} to {high:.2})");
        }
        println!();
    }
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[quarter * (values.len() - 1) / 4])
}
