//! Times whole runs of the reference and of other build tools with criterion, one tool after another.

mod common;

use std::cell::LazyCell;
use std::time::Duration;

use common::tools::Tool;
use common::trees;
use criterion::{BenchmarkId, Criterion, SamplingMode, criterion_group, criterion_main};

const SIZES: [usize; 3] = [1_000, 10_000, 100_000];

fn nothing_to_do(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("nothing to do");
    group.sampling_mode(SamplingMode::Flat);
    for size in SIZES {
        let tree =
            LazyCell::new(|| trees::up_to_date_objects(size).expect("cannot write the tree"));
        for tool in Tool::all() {
            group.bench_function(BenchmarkId::new(tool.name, size), |bencher| {
                let folder = tree.path();
                bencher.iter(|| tool.run(folder, 1));
            });
        }
    }
}

/// Times the reference on workloads of growing size. The original `mamake` is left out, because it
/// takes quadratic time on some of them.
fn growth(criterion: &mut Criterion) {
    let reference = &Tool::all()[0];
    let mut group = criterion.benchmark_group("growth");
    group.sampling_mode(SamplingMode::Flat);
    for name in trees::SHAPES {
        for size in SIZES {
            let tree = trees::shape(name, size).expect("cannot write the tree");
            group.bench_function(BenchmarkId::new(name, size), |bencher| {
                bencher.iter(|| reference.run(tree.path(), 1))
            });
        }
    }
}

fn tiny_actions(criterion: &mut Criterion) {
    let tree = trees::tiny_actions().expect("cannot write the tree");
    let mut group = criterion.benchmark_group("2000 tiny actions");
    group.sampling_mode(SamplingMode::Flat);
    for jobs in [1, 2] {
        for tool in Tool::for_jobs(jobs) {
            group.bench_function(BenchmarkId::new(tool.name, format!("-j{jobs}")), |bencher| {
                bencher.iter(|| tool.run(tree.path(), jobs))
            });
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    targets = nothing_to_do, growth, tiny_actions
}
criterion_main!(benches);
