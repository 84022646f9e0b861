//! The random input from which a build is generated, which is called its *genome*.
//!
//! A genome consists of *genes*, which are short arrays of random bytes. Each gene becomes a line of
//! a Mamfile, the end of a block, or a step of the case. Every list of genes gives a valid case, and
//! a zero byte always selects the simplest choice. So shrinking works on the bytes alone, and needs
//! to know nothing about MAM.
//!
//! Each choice consumes the next byte of its gene. Adding, removing or reordering the calls on
//! `Choices` therefore changes the builds that a seed gives.

use anyhow::{Result, anyhow};
use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, TestRunner};

const GENE_LENGTH: usize = 32;

pub type Gene = [u8; GENE_LENGTH];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Genome {
    /// The index of the built-in case to mutate, or `None` for a build that is generated from
    /// scratch.
    pub seed_case: Option<usize>,
    /// The gene (an array of random bytes) for the choices that affect the whole build, such as its
    /// level.
    pub setup: Gene,
    pub lines: Vec<Gene>,
    pub steps: Vec<Gene>,
}

impl Genome {
    /// Returns the genome of build `number`. It depends only on `seed` and `number`, and not on which
    /// other builds have been generated.
    pub fn numbered(seed: u64, number: usize) -> Result<Genome> {
        let mut runner = TestRunner::new_with_rng(
            Config::default(),
            crate::support::random::seeded(seed, number as u64),
        );
        let genes = |max_count: usize| prop::collection::vec(any::<Gene>(), 1..=max_count);
        let strategy = (any::<Gene>(), genes(40), genes(6));
        let (setup, lines, steps) =
            strategy.new_tree(&mut runner).map_err(|reason| anyhow!("{reason}"))?.current();
        Ok(Genome { seed_case: None, setup, lines, steps })
    }

    /// Returns a smaller genome for which `interesting` is still true. Proptest's own shrinker makes
    /// only one pass. This function makes passes until nothing changes, because a gene often becomes
    /// unnecessary only after another gene has been removed.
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
                    // Delete one byte and shift the rest left. Each later byte then decides the
                    // preceding choice, which can replace a nested construct with the simpler one
                    // inside it.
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

/// Reads a gene (an array of random bytes) as a sequence of choices, one for each byte. After the
/// last byte, every choice gives the simplest option.
pub struct Choices<'a>(std::slice::Iter<'a, u8>);

impl Choices<'_> {
    pub fn of(gene: &Gene) -> Choices<'_> {
        Choices(gene.iter())
    }

    /// Chooses a number in `0..count`, or 0 if `count` is 0.
    pub fn below(&mut self, count: usize) -> usize {
        usize::from(self.0.next().copied().unwrap_or(0)) * count / 256
    }

    /// Returns `true` with a probability of about `percent` in 100.
    pub fn chance(&mut self, percent: usize) -> bool {
        self.below(100) + percent >= 100
    }

    pub fn one_of<T: Copy, const N: usize>(&mut self, options: [T; N]) -> T {
        options[self.below(N)]
    }

    /// Chooses one of `options`. Like every choice, it consumes one byte of the gene, even if
    /// `options` is empty.
    pub fn among<T: Clone>(&mut self, options: &[T]) -> Option<T> {
        options.get(self.below(options.len())).cloned()
    }

    /// Chooses one of `options`, each with a probability in proportion to its weight.
    pub fn weighted<T: Copy, const N: usize>(&mut self, options: [(usize, T); N]) -> T {
        let mut rest = self.below(options.iter().map(|(weight, _)| weight).sum());
        for (weight, option) in options {
            if rest < weight {
                return option;
            }
            rest -= weight;
        }
        options[0].1
    }
}
