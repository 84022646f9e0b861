//! The graph as the script's Guile hands it over. `scheme/link.scm` writes it.

use std::io::{self, BufRead};

use bstr::ByteSlice;

use crate::fault::Origin;
use crate::graph::{Edge, Graph, Making, Node};

pub struct Build {
    /// The line that calls `execute`, or the script's last.
    pub origin: Origin,
    pub folder: Vec<u8>,
    /// Whether the script has changed its environment, folder or umask.
    pub has_changed_world: bool,
    /// 0 is silent, 1 terse, 2 usual and 3 verbose.
    pub verbosity: usize,
    pub ignores_errors: bool,
    pub keeps_going: bool,
    pub is_dry: bool,
    /// Of what a Mamfile to keep would freeze.
    pub warnings: Vec<(Origin, String)>,
    /// Its dates are not set.
    pub graph: Graph,
    /// One for each node.
    pub targets: Vec<Target>,
}

pub struct Target {
    /// How far below its goal it was first needed.
    pub depth: usize,
    pub job: Option<Job>,
    /// For a missing source, the suffix rules that apply if an earlier recipe leaves theirs.
    pub offers: Vec<Job>,
}

pub struct Job {
    /// By which Guile knows it.
    pub number: usize,
    pub origin: Origin,
    pub prerequisites: Vec<Vec<u8>>,
    pub recipes: Vec<Recipe>,
}

impl Job {
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.recipes.iter().flat_map(|recipe| &recipe.parts)
    }
}

pub struct Recipe {
    pub may_fail: bool,
    pub is_silent: bool,
    pub is_always_run: bool,
    /// Of its command, to be joined by blanks.
    pub parts: Vec<Part>,
}

#[derive(PartialEq, Eq)]
pub enum Part {
    Text(Vec<u8>),
    /// Only for a Mamfile to keep.
    Makevar {
        name: Vec<u8>,
        value: Vec<u8>,
        is_inherited: bool,
    },
    /// The prerequisites that are newer.
    Newer,
    /// Only Guile can tell, when its turn comes.
    Procedure,
}

/// None when the script has ended, even within a message: then it has said why.
pub fn read(input: &mut dyn BufRead) -> io::Result<Option<Build>> {
    match Fields(input).build() {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        result => result.map(Some),
    }
}

struct Fields<'a>(&'a mut dyn BufRead);

fn garbled() -> io::Error {
    io::Error::other("the script has written into the pipe of its rules")
}

impl Fields<'_> {
    fn text(&mut self) -> io::Result<Vec<u8>> {
        let mut text = Vec::new();
        self.0.read_until(0, &mut text)?;
        if text.pop() == Some(0) { Ok(text) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    fn number(&mut self) -> io::Result<usize> {
        self.text()?.to_str_lossy().parse().map_err(|_| garbled())
    }

    fn flag(&mut self) -> io::Result<bool> {
        Ok(self.text()? != b"#f")
    }

    fn origin(&mut self) -> io::Result<Origin> {
        Ok(Origin { file: self.text()?.into(), line: self.number()? })
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> io::Result<T>) -> io::Result<Vec<T>> {
        (0..self.number()?).map(|_| item(self)).collect()
    }

    fn build(&mut self) -> io::Result<Build> {
        let mut build = Build {
            origin: self.origin()?,
            folder: self.text()?,
            has_changed_world: !self.text()?.is_empty(),
            verbosity: self.number()?,
            ignores_errors: self.flag()?,
            keeps_going: self.flag()?,
            is_dry: self.flag()?,
            warnings: self
                .list(|fields| Ok((fields.origin()?, fields.text()?.to_str_lossy().into())))?,
            graph: Graph { goals: self.list(Self::number)?, nodes: Vec::new() },
            targets: Vec::new(),
        };
        for place in 0..self.number()? {
            let mut node = Node::new(&self.text()?, Some(self.origin()?), Making::Source);
            let (depth, needs) = (self.number()?, self.list(Self::number)?);
            if depth > crate::graph::DEEPEST || needs.iter().any(|&other| other >= place) {
                return Err(garbled());
            }
            node.prerequisites =
                needs.iter().map(|&node| Edge { node, comparison: None }).collect();
            let (job, offers) = (self.list(Self::job)?.pop(), self.list(Self::job)?);
            if let Some(job) = &job {
                let is_idle = job.recipes.is_empty();
                node.making = if is_idle { Making::Gathered } else { Making::Recipe(job.number) };
            }
            build.graph.nodes.push(node);
            build.targets.push(Target { depth, job, offers });
        }
        let is_whole = build.graph.goals.iter().all(|&goal| goal < build.targets.len());
        is_whole.then_some(build).ok_or_else(garbled)
    }

    fn job(&mut self) -> io::Result<Job> {
        let (number, origin) = (self.number()?, self.origin()?);
        let (prerequisites, recipes) = (self.list(Self::text)?, self.list(Self::recipe)?);
        Ok(Job { number, origin, prerequisites, recipes })
    }

    fn recipe(&mut self) -> io::Result<Recipe> {
        let marks = self.list(Self::text)?;
        let has = |mark: &str| marks.iter().any(|given| given == mark.as_bytes());
        Ok(Recipe {
            may_fail: has("ignore-error"),
            is_silent: has("silent"),
            is_always_run: has("always-execute"),
            parts: self.list(Self::part)?,
        })
    }

    fn part(&mut self) -> io::Result<Part> {
        Ok(match &self.text()?[..] {
            b"text" => Part::Text(self.text()?),
            b"makevar" => Part::Makevar {
                name: self.text()?,
                value: self.text()?,
                is_inherited: self.flag()?,
            },
            b"newer" => Part::Newer,
            _ => Part::Procedure,
        })
    }
}
