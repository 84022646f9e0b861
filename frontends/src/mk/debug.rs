//! The debugging output of mk: `-dp` prints the parsed mkfile, and `-dg` prints the graph.

use mamake_common::text::quoted;

use super::reader::Mkfile;
use super::staleness::seconds;
use crate::error::{Result, print};
use crate::graph::Graph;

pub fn describe_mkfile(mkfile: &Mkfile) -> Result<()> {
    print(&[b"default targets", &listed(&mkfile.rules.first_targets)[..], b"\nrules:\n"].concat())?;
    for rule in &mkfile.rules.all {
        let head = [format!("\t{}", rule.origin).as_bytes(), &listed(&rule.targets)].concat();
        let tail = [&listed(&rule.prerequisites)[..], b" recipe=", &quoted(&rule.recipe)].concat();
        print(&[&head[..], b" :", &rule.attributes, b":", &tail, b"\n"].concat())?;
    }
    print(b"variables:\n")?;
    mkfile.variables.all.iter().try_for_each(|(name, variable)| {
        print(&[b"\t", &name[..], b" =", &listed(&variable.words), b"\n"].concat())
    })
}

pub fn describe_graph(graph: &Graph) -> Result<()> {
    graph.nodes.iter().try_for_each(|node| {
        let needs = node.needs().map(|other| [b" ", &graph.nodes[other].name[..]].concat());
        let facts = format!(": time={} {:?} <-", seconds(node.mtime), node.making);
        print(&[&node.name[..], facts.as_bytes(), &bstr::concat(needs), b"\n"].concat())
    })
}

fn listed(words: &[Vec<u8>]) -> Vec<u8> {
    bstr::concat(words.iter().map(|word| [b" ", &quoted(word)[..]].concat()))
}
