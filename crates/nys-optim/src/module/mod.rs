//! A Burn module and a loss closure, seen as an objective over flat weights.

mod batches;
mod curvature;
mod layout;
mod loss;
mod objective;
mod probe;
mod products;

pub use batches::Batches;
pub use curvature::ModuleCurvature;
pub use loss::Loss;

pub(crate) use batches::{Part, Source};
pub(crate) use layout::Layout;
#[cfg(feature = "train")]
pub(crate) use layout::Leaves;
pub(crate) use objective::ModuleObjective;
pub(crate) use probe::Probe;
