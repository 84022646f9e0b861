//! Times the stages of the interpreter that start no process: expansion, line reading and
//! viewpathing.

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use mamake::internals::stages::{Stages, read_lines, viewpather};

fn expansion(criterion: &mut Criterion) {
    let values: [(&[u8], &[u8]); 3] =
        [(b"CC", b"cc"), (b"CCFLAGS", b"-O2 -Wall -DNDEBUG"), (b"LATE", b"${CC} ${CCFLAGS}")];
    let lines = [
        ("plain", 5, "exec - cc -O2 -Wall -DNDEBUG -I. -Iinclude -c source.c"),
        ("values", 5, "exec - %{CC} %{CCFLAGS} -I. -Iinclude -c source.c"),
        ("nested", 5, "setv FLAGS %{DEBUG?1?%{CC+-g} -D_DEBUG?%{OPTIMIZE-%{CCFLAGS}}?}"),
        ("recursive", 0, "exec - ${LATE} ${undefined} -c source.c"),
    ];
    let mut group = criterion.benchmark_group("expansion");
    for (name, level, line) in lines {
        let stages = Stages::new(level, values);
        assert!(stages.expand(line.as_bytes()).is_ok());
        group.bench_function(name, |bencher| {
            bencher.iter(|| stages.expand(black_box(line.as_bytes())))
        });
    }
}

fn line_reading(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("line reading");
    for (name, end) in [("LF", "\n"), ("CRLF", "\r\n")] {
        let file = "\tmake source.o\n\t\tmakp source.c\n\t\texec - %{CC} -c %{<}\n\tdone\n"
            .replace('\n', end)
            .repeat(2500);
        group.throughput(Throughput::Bytes(file.len() as u64));
        group.bench_function(name, |bencher| {
            bencher.iter(|| read_lines(file.as_bytes(), |line| _ = black_box(line)))
        });
    }
}

fn viewpathing(criterion: &mut Criterion) {
    let names: Vec<String> = (0..1000).map(|number| format!("file{number}.c")).collect();
    let rewrite = viewpather(&names.iter().map(String::as_bytes).collect::<Vec<&[u8]>>())
        .expect("the root folder exists");
    let actions = [
        ("compile", "cc -O2 -I. -Iinclude -I/usr/include -DNAME=1 -c file7.c".to_owned()),
        ("1000 names", names.join(" ")),
    ];
    let mut group = criterion.benchmark_group("viewpathing");
    for (name, code) in actions {
        group.bench_function(name, |bencher| bencher.iter(|| rewrite(black_box(code.as_bytes()))));
    }
}

criterion_group!(benches, expansion, line_reading, viewpathing);
criterion_main!(benches);
