//! The only code that knows MAM. It writes plain level 5, which the original of 2024-12 runs too.

pub mod direct;
pub mod kept;
