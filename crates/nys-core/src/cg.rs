//! Preconditioned conjugate gradients.

use burn::tensor::Tensor;

use crate::curvature::Curvature;
use crate::error::{Error, Result};
use crate::internal::checks::check_size;
use crate::internal::products::dot;
use crate::preconditioner::Preconditioner;

/// Conjugate gradients for `(curvature + shift I) x = b`, from `x = 0`.
///
/// ```
/// use burn::tensor::{Device, Tensor};
/// use nys_core::{CgConfig, CgStop, DenseCurvature, Preconditioner, SketchConfig};
///
/// let device = Device::default();
/// let mut matrix = DenseCurvature::new(Tensor::ones([30, 30], &device))?;
/// let preconditioner = Preconditioner::new(SketchConfig::new(3).sketch(&mut matrix, None)?, 0.5)?;
/// let b = Tensor::ones([30], &device);
/// let found = CgConfig::new().with_shift(0.5).solve(&mut matrix, b, Some(&preconditioner))?;
/// assert_eq!(found.stop, CgStop::Converged);
/// # Ok::<(), nys_core::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct CgConfig {
    shift: f64,
    tolerance: f64,
    max_iterations: usize,
}

/// Why conjugate gradients stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CgStop {
    /// The residual is within the tolerance.
    Converged,
    /// The iterations ran out: allow more, or raise the preconditioner's rank.
    MaxIterations,
    /// The matrix is not positive definite: raise the shift. The solution is the last iterate, or
    /// the preconditioned `b` if there was none; either has a positive inner product with `b`.
    NegativeCurvature,
}

/// The result of [`CgConfig::solve`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct CgSolution {
    /// `x`, `[dim]`.
    pub solution: Tensor<1>,
    /// Curvature products used.
    pub iterations: usize,
    /// The residual's norm over that of `b`, both in the preconditioner's metric.
    pub residual: f64,
    /// Why it stopped.
    pub stop: CgStop,
}

impl Default for CgConfig {
    fn default() -> Self {
        Self { shift: 0.0, tolerance: 1e-5, max_iterations: 1000 }
    }
}

impl CgConfig {
    /// No shift, tolerance 1e-5 and at most 1,000 iterations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `shift` to the diagonal.
    #[must_use]
    pub fn with_shift(self, shift: f64) -> Self {
        Self { shift, ..self }
    }

    /// Stops at this [`residual`](CgSolution::residual).
    #[must_use]
    pub fn with_tolerance(self, tolerance: f64) -> Self {
        Self { tolerance, ..self }
    }

    /// Stops after this many products.
    #[must_use]
    pub fn with_max_iterations(self, max_iterations: usize) -> Self {
        Self { max_iterations, ..self }
    }

    /// Solves for the right-hand side `b`, `[dim]`.
    pub fn solve(
        &self,
        curvature: &mut dyn Curvature,
        b: Tensor<1>,
        preconditioner: Option<&Preconditioner>,
    ) -> Result<CgSolution> {
        check_size("shift", self.shift)?;
        check_size("tolerance", self.tolerance)?;
        let space = curvature.space();
        space.check("right-hand side", &b)?;
        let precondition = |vector: &Tensor<1>| match preconditioner {
            Some(preconditioner) => preconditioner.apply(vector.clone()),
            None => Ok(vector.clone()),
        };
        let finite = |value: f64, what| value.is_finite().then_some(value).ok_or(Error::NonFinite(what));

        let mut solution = space.zeros();
        let mut residual = b.inner();
        let mut direction = precondition(&residual)?;
        let initial = finite(dot(&residual, &direction)?, "right-hand side")?;
        let (mut energy, mut iterations) = (initial, 0);
        let stop = loop {
            if energy <= self.tolerance.powi(2) * initial.abs() {
                break CgStop::Converged;
            }
            if iterations == self.max_iterations {
                break CgStop::MaxIterations;
            }
            let mut product = curvature.apply_vector(direction.clone())?;
            if self.shift > 0.0 {
                product = product + direction.clone() * self.shift;
            }
            iterations += 1;
            let curvature_along = finite(dot(&direction, &product)?, "curvature product")?;
            if curvature_along <= 0.0 {
                if iterations == 1 {
                    solution = direction;
                }
                break CgStop::NegativeCurvature;
            }
            solution = solution + direction.clone() * (energy / curvature_along);
            residual = residual - product * (energy / curvature_along);
            let preconditioned = precondition(&residual)?;
            let next = finite(dot(&residual, &preconditioned)?, "residual")?;
            direction = direction * (next / energy) + preconditioned;
            energy = next;
        };
        let residual = if initial > 0.0 { (energy / initial).abs().sqrt() } else { 0.0 };
        Ok(CgSolution { solution, iterations, residual, stop })
    }
}
