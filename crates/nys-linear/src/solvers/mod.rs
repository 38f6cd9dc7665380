//! The ways to minimise a problem, and the choice between them.

mod best;
mod dual;
mod line_search;
mod newton;
pub(crate) mod optimizers;
mod plan;
pub(crate) mod progress;
mod quasi_newton;
pub(crate) mod sequence;

pub(crate) use quasi_newton::falkon::SharedSketch;
