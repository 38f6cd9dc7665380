//! The optimizers. In each folder, `config.rs` has the settings, and `optimizer.rs` the public methods.

pub(crate) mod kron;
pub(crate) mod newton_cg;
pub(crate) mod preconditioner;
pub(crate) mod sgd;
pub(crate) mod svrg;
