//! Bounds on how far a fit is above its minimum. Nothing else can make it `Converged`.

pub(crate) mod curvature_gap;
pub(crate) mod duality_gap;
