//! Whole runs of the reference, beside the original (`MAMAKE_ORIGINAL`), ninja and GNU make where present.

use std::cell::LazyCell;
use std::ffi::OsString;
use std::fmt::Write;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use criterion::{BenchmarkId, Criterion, SamplingMode, criterion_group, criterion_main};
use tempfile::TempDir;

const SIZES: [usize; 3] = [1_000, 10_000, 100_000];
const HEADERS: usize = 100;

struct Tool {
    name: &'static str,
    program: OsString,
    reads_mam: bool,
}

impl Tool {
    fn all() -> Vec<Tool> {
        let says = |program: &str, text: &str| {
            let version = Command::new(program).arg("--version").output();
            version
                .is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains(text))
                .then(|| program.into())
        };
        let tools = [
            ("reference", Some(env!("CARGO_BIN_EXE_mamtest").into()), true),
            ("original", env::var_os("MAMAKE_ORIGINAL"), true),
            ("ninja", says("ninja", "."), false),
            ("make", says("make", "GNU"), false),
        ];
        tools
            .into_iter()
            .filter_map(|(name, program, reads_mam)| {
                Some(Tool { name, program: program?, reads_mam })
            })
            .collect()
    }

    fn run(&self, folder: &Path, jobs: usize) {
        let mut command = Command::new(&self.program);
        if self.reads_mam {
            command
                .arg0("mamake")
                .env("INSTALLROOT", folder)
                .env("PACKAGEROOT", folder)
                .env_remove("SHELL");
        }
        command
            .arg(format!("-j{jobs}"))
            .current_dir(folder)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        assert!(command.status().is_ok_and(|status| status.success()), "{} failed", self.name);
    }
}

/// The same graph for each tool. An object is its name, its source and its headers.
fn describe(
    objects: &[(String, Vec<String>)],
    headers: &[String],
    action: &str,
    attributes: &str,
) -> std::io::Result<TempDir> {
    let mut mam = "setv MAMAKE_STRICT 5\nmake all virtual\n".to_owned();
    // Without this, ninja wants each action to be in its log, which takes a real build.
    let mut ninja = format!("rule run\n  command = {action}\n  generator = 1\n");
    let mut make = "MAKEFLAGS += -r\nall:\n".to_owned();
    headers.iter().for_each(|header| _ = writeln!(mam, "makp {header}"));
    for (name, inputs) in objects {
        let declared: String = inputs
            .iter()
            .enumerate()
            .map(|(place, input)| {
                format!("\t{} {input}\n", if place == 0 { "makp" } else { "prev" })
            })
            .collect();
        _ = write!(mam, "make {name}{attributes}\n{declared}\texec - {action}\ndone\n");
        _ = writeln!(ninja, "build {name}: run {}", inputs.join(" "));
        _ = write!(make, "all: {name}\n{name}: {}\n\t{action}\n", inputs.join(" "));
    }
    let folder = TempDir::new()?;
    for (file, text) in [("Mamfile", mam + "done\n"), ("build.ninja", ninja), ("Makefile", make)] {
        fs::write(folder.path().join(file), text)?;
    }
    Ok(folder)
}

/// Each object has one source and five headers. Its action would fail, so none may be due.
fn fresh_tree(size: usize) -> std::io::Result<TempDir> {
    let headers: Vec<String> = (0..HEADERS).map(|number| format!("h{number}.h")).collect();
    let inputs = |number: usize| {
        [format!("f{number}.c")]
            .into_iter()
            .chain((0..5).map(move |step| format!("h{}.h", (number + 17 * step) % HEADERS)))
    };
    let objects: Vec<(String, Vec<String>)> =
        (0..size).map(|number| (format!("f{number}.o"), inputs(number).collect())).collect();
    let folder = describe(&objects, &headers, "exit 1", "")?;
    let oldest_first =
        headers.iter().chain(objects.iter().flat_map(|(name, inputs)| [&inputs[0], name]));
    oldest_first.into_iter().try_for_each(|file| fs::write(folder.path().join(file), ""))?;
    Ok(folder)
}

fn nothing_to_do(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("nothing to do");
    group.sampling_mode(SamplingMode::Flat);
    for size in SIZES {
        let tree = LazyCell::new(|| fresh_tree(size).expect("cannot write the tree"));
        for tool in Tool::all() {
            group.bench_function(BenchmarkId::new(tool.name, size), |bencher| {
                let folder = tree.path();
                bencher.iter(|| tool.run(folder, 1));
            });
        }
    }
}

/// Shapes on which a careless interpreter takes quadratic time. The original is one, so it is left out.
fn growth(criterion: &mut Criterion) {
    let shapes = [
        ("prerequisites of one rule", "makp pN virtual\nsetv last %{<}\n"),
        ("variables", "setv vN value\nsetv wN %{vN}\n"),
    ];
    let reference = &Tool::all()[0];
    let mut group = criterion.benchmark_group("growth");
    group.sampling_mode(SamplingMode::Flat);
    for ((name, lines), size) in
        shapes.into_iter().flat_map(|shape| SIZES.map(|size| (shape, size)))
    {
        let folder = TempDir::new().expect("cannot make a folder");
        let body: String =
            (0..size).map(|number| lines.replace('N', &number.to_string())).collect();
        fs::write(
            folder.path().join("Mamfile"),
            format!("setv MAMAKE_STRICT 5\nmake all virtual\n{body}done\n"),
        )
        .expect("cannot write");
        group.bench_function(BenchmarkId::new(name, size), |bencher| {
            bencher.iter(|| reference.run(folder.path(), 1))
        });
    }
}

fn tiny_actions(criterion: &mut Criterion) {
    let objects: Vec<(String, Vec<String>)> =
        (0..2000).map(|number| (format!("t{number}"), Vec::new())).collect();
    // They write no file, so all are due in every run. The semicolon makes GNU make use a shell too.
    let folder = describe(&objects, &[], ":;:", " dontcare").expect("cannot write the tree");
    let mut group = criterion.benchmark_group("2000 tiny actions");
    group.sampling_mode(SamplingMode::Flat);
    for jobs in [1, 2] {
        // On so many quick actions the original's `-j` hangs more often than not.
        for tool in Tool::all().iter().filter(|tool| jobs == 1 || tool.name != "original") {
            group.bench_function(BenchmarkId::new(tool.name, format!("-j{jobs}")), |bencher| {
                bencher.iter(|| tool.run(folder.path(), jobs))
            });
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(300)).measurement_time(Duration::from_secs(1));
    targets = nothing_to_do, growth, tiny_actions
}
criterion_main!(benches);
