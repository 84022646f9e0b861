//! Writes the projects that `mamtest bench` generates to folders on disk. It also translates their
//! Mamfiles for ninja and GNU make.

use std::io;

use mamtest::workloads::{ObjectGraph, Project, Workload};
use tempfile::TempDir;

/// The workloads on which a naive interpreter takes quadratic time.
pub const SHAPES: [&str; 2] = ["prerequisites", "variables"];

pub fn write_project(project: &Project) -> io::Result<TempDir> {
    let folder = TempDir::new()?;
    project.write_to(folder.path())?;
    Ok(folder)
}

pub fn shape(name: &str, size: usize) -> io::Result<TempDir> {
    let workload = Workload::named(name).map_err(io::Error::other)?;
    write_project(&(workload.generate)(size))
}

/// Writes a tree with `size` objects that are all up to date.
pub fn up_to_date_objects(size: usize) -> io::Result<TempDir> {
    for_every_tool(&ObjectGraph::up_to_date(size))
}

pub fn tiny_actions() -> io::Result<TempDir> {
    for_every_tool(&ObjectGraph::tiny_actions(2000))
}

/// Writes `graph` to a temporary folder in three forms: a Mamfile, a `build.ninja` and a Makefile.
fn for_every_tool(graph: &ObjectGraph) -> io::Result<TempDir> {
    let action = graph.action;
    // The setting `generator` makes ninja accept outputs that are missing from its build log. Without
    // that setting ninja would rerun their actions, because only a real build fills the log.
    let mut ninja = format!("rule run\n  command = {action}\n  generator = 1\n");
    // All prerequisites of `all` are on one line, because GNU make takes quadratic time to merge many
    // rules for one target.
    let names: Vec<&str> = graph.objects.iter().map(|object| object.name.as_str()).collect();
    let mut make = format!("MAKEFLAGS += -r\nall: {}\n", names.join(" "));
    for object in &graph.objects {
        let name = &object.name;
        let inputs = object.inputs.join(" ");
        ninja += &format!("build {name}: run {inputs}\n");
        make += &format!("{name}: {inputs}\n\t{action}\n");
    }
    let mut project = graph.project("");
    project.add("build.ninja", &ninja);
    project.add("Makefile", &make);
    write_project(&project)
}
