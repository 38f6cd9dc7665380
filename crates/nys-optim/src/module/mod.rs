//! A Burn module and a loss closure, seen as an objective over flat weights.

pub(crate) mod batches;
mod calibration;
pub(crate) mod curvature;
pub(crate) mod differences;
mod dropout;
pub(crate) mod evaluator;
pub(crate) mod isolate;
pub(crate) mod layout;
pub(crate) mod loss;
pub(crate) mod nested_passes;
pub(crate) mod objective;
pub(crate) mod parts;
mod seeding;
mod statistics;
pub(crate) mod step;
pub(crate) mod subsets;
pub(crate) mod ties;
