//! NysKron: Adam in a few tracked directions, evened out by a Nyström sketch of the update. It is not the
//! paper's.
//!
//! `rule` states a step once, in the primitives of `machine`, with the numbers of a `Plan`. `step` runs it on
//! the machine that suits the device. Now and then a step ends with a `review`.

mod config;
mod constants;
mod contents;
mod fields;
mod formats;
mod ignored;
mod loading;
mod machine;
mod mailbox;
mod optimizer;
mod pack;
mod plan;
mod record;
mod report;
mod review;
mod rounding;
mod rule;
mod shape;
mod state;
mod step;
mod stored;

pub use config::NysKronConfig;
pub use optimizer::NysKron;
#[cfg(feature = "train")]
pub use report::NysKronMetric;
pub use report::{NysKronReport, ParameterKind, ParameterReport, StepFigures};
pub use state::NysKronState;
