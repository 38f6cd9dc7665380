//! What a fit minimises, and the two bounds on its distance from the minimum. Only those can make it `Converged`.

pub(crate) mod curvature_gap;
pub(crate) mod duality_gap;
pub(crate) mod mean_loss;
pub(crate) mod task;
