//! What the optimizers share that see a model as one vector of weights: all but NysKron.

pub(crate) mod budget;
pub(crate) mod finite;
pub(crate) mod objective;
pub(crate) mod penalised;
pub(crate) mod progress;
pub(crate) mod record;
pub(crate) mod report;
pub(crate) mod settings;
pub(crate) mod signature;
pub(crate) mod store;
pub(crate) mod stream;
