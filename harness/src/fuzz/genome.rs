//! The random input from which a build is made.
//!
//! A build is a list of genes, each of which becomes a line, a block's end or a step. Any list
//! makes a sound build and zero is the plainest choice, so shrinking needs to know nothing of MAM.

use anyhow::{Result, anyhow};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, TestRunner};

const GENE_LENGTH: usize = 32;

pub type Gene = [u8; GENE_LENGTH];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Genome {
    /// The index of the case that it mutates, unless the build is generated from nothing.
    pub seed_case: Option<usize>,
    pub setup: Gene,
    pub lines: Vec<Gene>,
    pub steps: Vec<Gene>,
}

impl Genome {
    /// The same seed and number give the same genome, whatever else has been generated.
    pub fn numbered(seed: u64, number: usize) -> Result<Genome> {
        let mut runner = TestRunner::new_with_rng(
            Config::default(),
            crate::support::random::seeded(seed, number as u64),
        );
        let genes = |most: usize| prop::collection::vec(any::<Gene>(), 1..=most);
        let strategy = (any::<Gene>(), genes(40), genes(6));
        let (setup, lines, steps) =
            strategy.new_tree(&mut runner).map_err(|reason| anyhow!("{reason}"))?.current();
        Ok(Genome { seed_case: None, setup, lines, steps })
    }

    /// A small genome that is still `interesting`. Proptest's shrinker makes one pass; this one
    /// repeats, because a gene often becomes needless only once another has gone.
    pub fn shrink(
        mut self,
        mut interesting: impl FnMut(&Genome) -> Result<bool>,
    ) -> Result<Genome> {
        let mut attempt = |genome: &mut Genome, change: &dyn Fn(&mut Genome)| -> Result<bool> {
            let mut changed = genome.clone();
            change(&mut changed);
            let is_better = changed != *genome && interesting(&changed)?;
            if is_better {
                *genome = changed;
            }
            Ok(is_better)
        };
        loop {
            let before = self.clone();
            for list in [Genome::steps_mut, Genome::lines_mut] {
                for size in [64, 16, 8, 4, 2, 1] {
                    for start in (0..list(&mut self).len()).step_by(size).rev() {
                        attempt(&mut self, &|genome| {
                            let end = list(genome).len().min(start + size);
                            list(genome).drain(start..end);
                        })?;
                    }
                }
            }
            for index in 0..1 + self.lines.len() + self.steps.len() {
                for position in 0..GENE_LENGTH {
                    attempt(&mut self, &|genome| genome.gene_mut(index)[position..].fill(0))?;
                    attempt(&mut self, &|genome| genome.gene_mut(index)[position] = 0)?;
                    // Lets an inner choice take the place of the one around it.
                    attempt(&mut self, &|genome| {
                        let rest = &mut genome.gene_mut(index)[position..];
                        rest[0] = 0;
                        rest.rotate_left(1);
                    })?;
                }
            }
            if self == before {
                return Ok(self);
            }
        }
    }

    fn steps_mut(&mut self) -> &mut Vec<Gene> {
        &mut self.steps
    }

    fn lines_mut(&mut self) -> &mut Vec<Gene> {
        &mut self.lines
    }

    fn gene_mut(&mut self, index: usize) -> &mut Gene {
        self.lines.iter_mut().chain(&mut self.steps).nth(index).unwrap_or(&mut self.setup)
    }
}

/// Reads a gene as a row of choices. Past its end, each is the plainest.
pub struct Choices<'a>(std::slice::Iter<'a, u8>);

impl Choices<'_> {
    pub fn of(gene: &Gene) -> Choices<'_> {
        Choices(gene.iter())
    }

    pub fn below(&mut self, count: usize) -> usize {
        usize::from(self.0.next().copied().unwrap_or(0)) * count / 256
    }

    pub fn chance(&mut self, percent: usize) -> bool {
        self.below(100) + percent >= 100
    }

    pub fn one_of<T: Copy, const N: usize>(&mut self, options: [T; N]) -> T {
        options[self.below(N)]
    }

    pub fn among<T: Clone>(&mut self, options: &[T]) -> Option<T> {
        options.get(self.below(options.len())).cloned()
    }

    pub fn weighted<T: Copy, const N: usize>(&mut self, options: [(usize, T); N]) -> T {
        let mut rest = self.below(options.iter().map(|(weight, _)| weight).sum());
        let chosen = options
            .iter()
            .find(|(weight, _)| rest.checked_sub(*weight).map(|left| rest = left).is_none());
        chosen.unwrap_or(&options[0]).1
    }
}
