//! Reading data, and storing models.

pub(crate) mod libsvm;
pub(crate) mod model_file;
pub(crate) mod table;
pub(crate) mod text;
