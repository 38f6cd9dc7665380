//! Image files, in a folder for each class.

mod crop;
mod decode;
mod listing;
mod loader;

#[cfg(feature = "pretrained")]
pub(crate) use crop::{COLOUR_DEVIATIONS, COLOUR_MEANS};
pub use decode::decode;
pub(crate) use listing::{Listing, holds_class_folders};
pub(crate) use loader::{Pictures, Skipped, Views};
