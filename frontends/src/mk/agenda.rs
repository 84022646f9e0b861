//! Decides which recipes may have to run, and in which order, as if each will update its targets.
//!
//! One that does not leaves its dependents fresh. So a job that is due only for the sake of another
//! gets tests, which the shell makes when its turn has come.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mamake::internals::files::{Age, is_older};

use super::options::Options;
use crate::fault::Result;
use crate::graph::{Edge, Graph, Making, member_of};
use crate::plan::{is_newer, word};

/// Past so many files behind one prerequisite, one of them is taken to have changed.
const MOST_WITNESSES: usize = 64;

pub struct Job {
    /// The first is the one that it is due for. Without any, it only gathers other jobs.
    pub targets: Vec<usize>,
    /// Each prerequisite that makes a target out of date, with that target, and the dates foreseen for both.
    pub reasons: Vec<Reason>,
    /// Whether it is due whatever the tests of its reasons say.
    pub is_certain: bool,
    pub after: Vec<usize>,
}

pub struct Reason {
    pub target: usize,
    pub prerequisite: usize,
    pub dates: [Age; 2],
    /// Shell code. The reason holds if one of them succeeds, or if there is none.
    pub tests: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Unseen,
    Waiting,
    /// A missing intermediate, which is made only if a parent has to be.
    Spared,
    Queued,
    Done,
}

#[derive(Clone, Default)]
struct State {
    stage: Stage,
    /// How many of its prerequisites are neither done nor spared.
    pending: usize,
    /// It cannot be spared: it is a goal whose turn has come, or has been spared once.
    is_needed: bool,
    /// The date foreseen, and the least that it will be.
    date: Age,
    least: Age,
    /// As words of the shell, the files whose dates will tell the true one.
    witnesses: Vec<Vec<u8>>,
    job: Option<usize>,
    /// Where it is a prerequisite. The first is the one through which a goal reaches it first.
    parents: Vec<usize>,
}

/// Runs the code of a comparison, and tells whether it has succeeded.
pub type Compare<'a> = dyn Fn(&[u8]) -> Result<bool> + 'a;

struct Agenda<'a> {
    graph: &'a Graph,
    options: &'a Options,
    compare: &'a Compare<'a>,
    states: Vec<State>,
    /// The targets of each recipe.
    siblings: Vec<Vec<usize>>,
    jobs: Vec<Job>,
    queue: VecDeque<usize>,
    /// Under `-n` a job ends at once, but a parent that has revived it still waits for the next walk.
    postponed: VecDeque<usize>,
    now: SystemTime,
    /// Whether the goals are still being visited, so that no job has ended.
    is_walking: bool,
}

pub fn jobs(graph: &Graph, options: &Options, compare: &Compare) -> Result<Vec<Job>> {
    let (now, states) = (SystemTime::now(), vec![State::default(); graph.nodes.len()]);
    let (siblings, jobs, queue, postponed) = Default::default();
    let mut agenda = Agenda {
        graph,
        options,
        compare,
        states,
        siblings,
        jobs,
        queue,
        postponed,
        now,
        is_walking: true,
    };
    for (place, node) in graph.nodes.iter().enumerate() {
        let state = &mut agenda.states[place];
        state.date = if options.changed.contains(&node.name) && !node.is_virtual {
            Some(now)
        } else {
            node.date
        };
        (state.least, state.pending) = (state.date, node.prerequisites.len());
        if let Making::Recipe(recipe) = node.making {
            agenda.siblings.resize(agenda.siblings.len().max(recipe + 1), Vec::new());
            agenda.siblings[recipe].push(place);
        }
    }
    graph.goals.iter().for_each(|&goal| agenda.note_parents(goal));
    for node in (0..graph.nodes.len()).filter(|&node| {
        graph.nodes[node].making == Making::Source && graph.nodes[node].date.is_some()
    }) {
        agenda.release(&[node], Stage::Done)?;
    }
    for &goal in &graph.goals {
        agenda.states[goal].is_needed = true;
        agenda.reopen(goal);
        agenda.visit(goal)?;
        agenda.examine(goal)?;
    }
    agenda.is_walking = false;
    while let Some(job) = agenda.queue.pop_front() {
        agenda.foresee_end(job)?;
    }
    while let Some(node) = agenda.postponed.pop_front() {
        agenda.states[node].pending -= 1;
        agenda.examine(node)?;
    }
    Ok(agenda.jobs)
}

impl Agenda<'_> {
    fn note_parents(&mut self, node: usize) {
        for edge in &self.graph.nodes[node].prerequisites {
            self.states[edge.node].parents.push(node);
            if self.states[edge.node].parents.len() == 1 && !self.graph.goals.contains(&edge.node) {
                self.note_parents(edge.node);
            }
        }
    }

    fn visit(&mut self, node: usize) -> Result<()> {
        if self.states[node].stage != Stage::Unseen {
            return Ok(());
        }
        for edge in &self.graph.nodes[node].prerequisites {
            self.visit(edge.node)?;
            if self.states[edge.node].stage == Stage::Spared
                && !self.can_do_without(node, edge.node)
            {
                self.revive(edge.node)?;
            }
        }
        if self.states[node].stage == Stage::Unseen {
            self.states[node].stage = Stage::Waiting;
        }
        self.examine(node)
    }

    /// Whether `parent` is newer than all that the missing `node` would be made from.
    fn can_do_without(&self, parent: usize, node: usize) -> bool {
        let mut edges = self.graph.nodes[node].prerequisites.iter();
        let date = self.states[parent].date;
        date.is_some() && !edges.any(|edge| is_older(date, self.states[edge.node].date))
    }

    /// Does nothing until all its prerequisites are settled.
    fn examine(&mut self, place: usize) -> Result<()> {
        let (node, state) = (&self.graph.nodes[place], &self.states[place]);
        if state.stage != Stage::Waiting || state.pending > 0 {
            return Ok(());
        }
        let reasons = self.reasons(place)?;
        let is_forced = self.options.remakes_all && node.making != Making::Source;
        if state.date.is_some() && reasons.is_empty() && !is_forced {
            return self.release(&[place], Stage::Done);
        }
        let mut parents =
            state.parents.iter().filter(|&&parent| self.states[parent].stage != Stage::Done);
        // While the goal is first walked, only the parent that has come to it has a say.
        let heard = if self.is_walking { 1 } else { usize::MAX };
        let may_be_spared = state.date.is_none()
            && !(state.is_needed
                || self.options.makes_intermediates
                || node.prerequisites.is_empty())
            && member_of(&node.name).is_none();
        if may_be_spared
            && parents.by_ref().take(heard).all(|&parent| self.can_do_without(parent, place))
        {
            self.states[place].is_needed = true;
            return self.release(&[place], Stage::Spared);
        }
        let is_spared = |edge: &&Edge| self.states[edge.node].stage == Stage::Spared;
        let spared: Vec<usize> =
            node.prerequisites.iter().filter(is_spared).map(|edge| edge.node).collect();
        if !spared.is_empty() {
            if !self.options.runs_recipes() {
                self.states[place].pending += 1;
                self.postponed.push_back(place);
            }
            spared.iter().for_each(|&other| self.reopen(other));
            return spared.into_iter().try_for_each(|other| self.examine(other));
        }
        self.begin(place, reasons, is_forced)
    }

    fn revive(&mut self, node: usize) -> Result<()> {
        self.reopen(node);
        self.examine(node)
    }

    fn reopen(&mut self, node: usize) {
        if self.states[node].stage == Stage::Spared {
            self.states[node].stage = Stage::Waiting;
            self.states[node]
                .parents
                .clone()
                .into_iter()
                .for_each(|parent| self.states[parent].pending += 1);
        }
    }

    fn release(&mut self, nodes: &[usize], stage: Stage) -> Result<()> {
        let mut parents = Vec::new();
        for &node in nodes {
            self.states[node].stage = stage;
            parents.extend_from_slice(&self.states[node].parents);
        }
        parents.iter().for_each(|&parent| self.states[parent].pending -= 1);
        parents.sort_unstable();
        parents.into_iter().try_for_each(|parent| self.examine(parent))
    }

    fn reasons(&self, target: usize) -> Result<Vec<Reason>> {
        let (node, date) = (&self.graph.nodes[target], self.states[target].date);
        let mut reasons = Vec::new();
        for Edge { node: prerequisite, comparison } in &node.prerequisites {
            let other = &self.states[*prerequisite];
            let is_lost_member =
                other.date.is_none() && member_of(&self.graph.nodes[*prerequisite].name).is_some();
            let can_test = self.options.runs_recipes() && member_of(&node.name).is_none();
            let tests = match comparison {
                _ if date.is_none() || is_lost_member => Vec::new(),
                Some(code) if other.job.is_some() => {
                    can_test.then(|| [b"! ", &code[..]].concat()).into_iter().collect()
                }
                Some(code) if (self.compare)(code)? => continue,
                None if !is_older(date, other.date) => continue,
                None if can_test && !is_older(date, other.least) => {
                    other.witnesses.iter().map(|file| is_newer(file, &word(&node.name))).collect()
                }
                _ => Vec::new(),
            };
            reasons.push(Reason {
                target,
                prerequisite: *prerequisite,
                dates: [date, other.date],
                tests,
            });
        }
        Ok(reasons)
    }

    fn begin(&mut self, place: usize, mut reasons: Vec<Reason>, is_forced: bool) -> Result<()> {
        let mut targets = vec![place];
        let making = self.graph.nodes[place].making;
        if let Making::Recipe(recipe) = making {
            for other in self.siblings[recipe].clone().into_iter().filter(|&other| other != place) {
                let State { stage, pending, date, .. } = self.states[other];
                let edges = self.graph.nodes[other].prerequisites.iter();
                let waits_for_us = edges.filter(|edge| targets.contains(&edge.node)).count();
                if matches!(stage, Stage::Queued | Stage::Done) || pending > waits_for_us {
                    continue;
                }
                let own = self.reasons(other)?;
                if is_forced || date.is_none() || !own.is_empty() || waits_for_us > 0 {
                    self.reopen(other);
                    targets.push(other);
                    reasons.extend(own);
                }
            }
        }
        let edges = targets.iter().flat_map(|&target| &self.graph.nodes[target].prerequisites);
        let mut after: Vec<usize> = edges.filter_map(|edge| self.states[edge.node].job).collect();
        after.sort_unstable();
        after.dedup();
        let is_missing = targets.iter().any(|&target| self.states[target].date.is_none());
        let is_certain =
            is_forced || is_missing || reasons.iter().any(|reason| reason.tests.is_empty());
        if making == Making::Gathered {
            let job = (!after.is_empty()).then_some(self.jobs.len());
            self.jobs.extend(job.map(|_| Job {
                targets: Vec::new(),
                reasons: Vec::new(),
                is_certain,
                after,
            }));
            self.states[place].job = job;
            // A member that its archive lacks stays missing.
            if self.states[place].date.is_some()
                || member_of(&self.graph.nodes[place].name).is_none()
            {
                self.take_dates_of_prerequisites(place);
            }
            return self.release(&[place], Stage::Done);
        }
        for &target in &targets {
            (self.states[target].stage, self.states[target].job) =
                (Stage::Queued, Some(self.jobs.len()));
        }
        self.jobs.push(Job { targets, reasons, is_certain, after });
        if !self.options.runs_recipes() {
            return self.foresee_end(self.jobs.len() - 1);
        }
        self.queue.push_back(self.jobs.len() - 1);
        Ok(())
    }

    /// As a target without a file does.
    fn take_dates_of_prerequisites(&mut self, place: usize) {
        let (mut date, mut least, mut witnesses) = (Some(UNIX_EPOCH), Some(UNIX_EPOCH), Vec::new());
        for other in
            self.graph.nodes[place].prerequisites.iter().map(|edge| &self.states[edge.node])
        {
            (date, least) = (date.max(other.date), least.max(other.least));
            witnesses.extend(
                other
                    .witnesses
                    .iter()
                    .take(MOST_WITNESSES + 1 - witnesses.len().min(MOST_WITNESSES + 1))
                    .cloned(),
            );
        }
        if witnesses.len() > MOST_WITNESSES {
            (least, witnesses) = (date, Vec::new());
        }
        let state = &mut self.states[place];
        (state.date, state.least, state.witnesses) = (date, least, witnesses);
    }

    fn foresee_end(&mut self, job: usize) -> Result<()> {
        self.now += Duration::from_nanos(1);
        let targets = self.jobs[job].targets.clone();
        for &target in &targets {
            let node = &self.graph.nodes[target];
            if self.states[target].date.is_none() {
                self.take_dates_of_prerequisites(target);
            }
            let state = &mut self.states[target];
            if node.counts_as_updated {
                state.witnesses = vec![mark_of(job)];
            } else if !node.is_virtual {
                state
                    .witnesses
                    .push(word(member_of(&node.name).map_or(&node.name, |(archive, _)| archive)));
            }
            if !node.is_virtual || node.counts_as_updated || !self.options.runs_recipes() {
                state.date = Some(self.now);
            }
        }
        self.release(&targets, Stage::Done)
    }
}

/// As a word of the shell, the file by which a job says that its targets count as updated.
pub fn mark_of(job: usize) -> Vec<u8> {
    format!("\"$mamfrom/updated{job}\"").into_bytes()
}
