//! Reading the data files that the commands take.

pub(crate) mod images;
pub(crate) mod linear;
mod samples;
pub(crate) mod table;
mod task;

pub use images::{Images, Split, holds_images};
pub use linear::read_linear;
pub use samples::{Batch, Loader, Samples};
pub use task::Task;
