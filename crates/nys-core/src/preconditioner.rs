//! The damped inverse of a sketch.

use std::sync::Arc;

use burn::tensor::Tensor;

use crate::curvature::Curvature;
use crate::error::Result;
use crate::host_basis::HostBasis;
use crate::internal::checks::check_positive;
use crate::nystrom::orthonormality;
use crate::power::spectral_radius;
use crate::sketch::Sketch;

/// The smallest damping: its reciprocal times a gradient stays far inside f32's range.
const SMALLEST_DAMPING: f64 = 1e-24;
/// Damping is at least this many times the error that rounding in the basis can cause.
const ROUNDING_MARGIN: f64 = 4.0;

/// `(N + damping I)^-1` for a [`Sketch`] `N`: the paper's `B`. It is positive definite for any
/// sketch.
///
/// ```
/// use burn::tensor::{Device, Tensor};
/// use nys_core::{DenseCurvature, Preconditioner, SketchConfig};
///
/// let mut matrix = DenseCurvature::new(Tensor::ones([20, 20], &Device::default()))?;
/// let inverse = Preconditioner::new(SketchConfig::new(2).sketch(&mut matrix, None)?, 0.1)?;
/// // The sketch is exact, so every preconditioned eigenvalue is 1.
/// assert!((inverse.smoothness(&mut matrix, 0.1, 5)? - 1.0).abs() < 1e-2);
/// # Ok::<(), nys_core::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Preconditioner {
    sketch: Sketch,
    damping: f64,
    /// Each eigenvalue's [`gain`], `[1, rank]`.
    gains: Option<Tensor<2>>,
    on_host: Option<Arc<HostBasis>>,
}

impl Preconditioner {
    /// Inverts `sketch` with `damping` (the paper's `rho`, plus any regularisation strength).
    ///
    /// Damping below 4e-6 of the largest eigenvalue (4e-13 in f64) is raised to that: any less,
    /// and rounding in the basis could make the inverse indefinite.
    pub fn new(sketch: Sketch, damping: f64) -> Result<Self> {
        check_positive("damping", damping)?;
        let largest = sketch.eigenvalues().first().copied().unwrap_or(0.0);
        let damping =
            damping.max(ROUNDING_MARGIN * orthonormality(sketch.space()) * largest).max(SMALLEST_DAMPING);
        let gains = sketch.gains(|value| gain(value, damping));
        let on_host = HostBasis::new(&sketch.basis, sketch.space())?.map(Arc::new);
        Ok(Self { sketch, damping, gains, on_host })
    }

    /// The sketch that it inverts.
    pub fn sketch(&self) -> &Sketch {
        &self.sketch
    }

    /// The damping in force.
    pub fn damping(&self) -> f64 {
        self.damping
    }

    /// Multiplies `vector`, `[dim]`, in `O(dim * rank)` time. Nothing is read back from the device.
    pub fn apply(&self, vector: Tensor<1>) -> Result<Tensor<1>> {
        self.sketch.space().check("vector", &vector)?;
        let (vector, scale) = (vector.inner(), self.damping.recip());
        if let Some(basis) = &self.on_host {
            let gains = self.sketch.eigenvalues().iter().map(|&value| gain(value, self.damping));
            return Ok(basis.filter(gains, scale, vector));
        }
        Ok(match &self.gains {
            Some(gains) => self.sketch.basis.filter(gains, &vector, |taken, whole| (taken + whole) * scale),
            None => vector * scale,
        })
    }

    /// Estimates from below, by that many power `iterations`, the largest size of an eigenvalue of
    /// this preconditioner times `curvature + shift I`. Its reciprocal is a stable step.
    pub fn smoothness(&self, curvature: &mut dyn Curvature, shift: f64, iterations: usize) -> Result<f64> {
        self.sketch.check(&curvature.space())?;
        let operator = |vector: Tensor<1>| Ok(curvature.apply_vector(vector.clone())? + vector * shift);
        spectral_radius(self.sketch.space(), operator, |vector| self.apply(vector), iterations)
    }
}

/// The share of a vector's part along an eigenvector that the inverse adds to it, before dividing by the damping.
fn gain(eigenvalue: f64, damping: f64) -> f64 {
    -eigenvalue / (eigenvalue + damping)
}
