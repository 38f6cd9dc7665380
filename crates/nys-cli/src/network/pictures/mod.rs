//! Image files, in a folder for each class.

mod crop;
mod decode;
mod files;
mod listing;
mod loader;

pub(crate) use crop::Preparation;
pub use crop::{COLOUR_DEVIATIONS, COLOUR_MEANS};
pub use decode::decode;
pub(crate) use files::pictures_in;
pub(crate) use listing::{Listing, holds_class_folders};
pub(crate) use loader::{Entry, Pictures, Skipped, Views};
