//! The options that linear models and networks share.

pub(crate) mod dialect;
pub(crate) mod predict;
