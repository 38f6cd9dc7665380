//! Reading the data files that the commands take.

pub(crate) mod images;
pub(crate) mod known;
pub(crate) mod linear;

pub use images::{Images, Split, holds_images};
pub use known::{KnownSet, Optima};
pub use linear::read_linear;
pub(crate) mod table;
