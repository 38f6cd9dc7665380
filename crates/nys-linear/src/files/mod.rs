//! Reading data, and storing models.

pub(crate) mod libsvm;
pub(crate) mod model_file;
