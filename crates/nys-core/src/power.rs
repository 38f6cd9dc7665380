//! Power iteration.

use burn::tensor::Tensor;

use crate::error::{Error, Result};
use crate::internal::checks::check_count;
use crate::internal::products::dot;
use crate::seed::Seed;
use crate::space::Space;

/// The largest size of an eigenvalue of `metric * operator`, from below. `operator` is symmetric,
/// and `metric` positive definite; norms are taken in the metric, where their product is symmetric.
pub(crate) fn spectral_radius(
    space: &Space,
    mut operator: impl FnMut(Tensor<1>) -> Result<Tensor<1>>,
    metric: impl Fn(Tensor<1>) -> Result<Tensor<1>>,
    iterations: usize,
) -> Result<f64> {
    check_count("iterations", iterations)?;
    let start = Seed::new(0).normals().take(space.dim()).collect();
    let mut vector = space.tensor(start, [space.dim()]);
    let mut iteration = 0;
    loop {
        let mapped = metric(vector.clone())?;
        let norm = dot(&vector, &mapped)?.abs().sqrt();
        drop(vector);
        if !norm.is_finite() {
            return Err(Error::NonFinite("curvature product"));
        }
        if iteration == iterations || norm == 0.0 {
            return Ok(norm);
        }
        vector = operator(mapped / norm)?;
        iteration += 1;
    }
}
