//! Linear and kernel models: `nys fit`, and `nys predict` with a saved one.

pub mod fit;
pub(crate) mod predict;
pub(crate) mod read;
