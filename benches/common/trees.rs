//! Writes the generated projects of `mamtest bench` to folders, and translates them for other tools.

use std::io;

use mamtest::workloads::{ObjectGraph, Project, Workload};
use tempfile::TempDir;

/// The workloads on which a careless interpreter takes quadratic time.
pub const SHAPES: [&str; 2] = ["prerequisites", "variables"];

pub fn written(project: &Project) -> io::Result<TempDir> {
    let folder = TempDir::new()?;
    project.write_to(folder.path())?;
    Ok(folder)
}

pub fn shape(name: &str, size: usize) -> io::Result<TempDir> {
    let workload = Workload::named(name).map_err(io::Error::other)?;
    written(&(workload.generate)(size))
}

pub fn fresh(size: usize) -> io::Result<TempDir> {
    for_every_tool(&ObjectGraph::up_to_date(size))
}

pub fn tiny_actions() -> io::Result<TempDir> {
    for_every_tool(&ObjectGraph::tiny_actions(2000))
}

/// The same graph as a Mamfile, for ninja and for GNU make.
fn for_every_tool(graph: &ObjectGraph) -> io::Result<TempDir> {
    let action = graph.action;
    // Without `generator`, ninja wants each action to be in its log, which takes a real build.
    let mut ninja = format!("rule run\n  command = {action}\n  generator = 1\n");
    // They stand on one line, since GNU make takes quadratic time to merge many.
    let names: Vec<&str> = graph.objects.iter().map(|object| object.name.as_str()).collect();
    let mut make = format!("MAKEFLAGS += -r\nall: {}\n", names.join(" "));
    for object in &graph.objects {
        let (name, inputs) = (&object.name, object.inputs.join(" "));
        ninja += &format!("build {name}: run {inputs}\n");
        make += &format!("{name}: {inputs}\n\t{action}\n");
    }
    let mut project = graph.project("");
    project.add("build.ninja", &ninja);
    project.add("Makefile", &make);
    written(&project)
}
