//! Why a step failed, or took the slow path.

use burn::tensor::DType;

/// An operation got matrices whose shapes do not go together. It changes nothing, and nor do those after it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the shapes in `{operation}` do not go together: {shapes}")]
#[non_exhaustive]
pub struct ShapeError {
    /// The machine's method, or the name of a stored matrix that does not fit the parameter.
    pub operation: &'static str,
    /// The shapes that it got.
    pub shapes: String,
}

impl ShapeError {
    pub(crate) fn new(operation: &'static str, shapes: impl std::fmt::Debug) -> Self {
        Self { operation, shapes: format!("{shapes:?}") }
    }
}

/// Why a step ran as tensor operations, and not as kernels.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fallback {
    /// The device is neither a CPU backend's nor a GPU that this build has kernels for.
    #[error("there are no kernels for the device: for a GPU, turn on the feature `wgpu`, `cuda` or `rocm`")]
    Device,
    /// A tensor has this precision.
    #[error("the kernels take f32, f16 and bf16, but not {0:?}")]
    Precision(DType),
    /// The kernels would pass the GPU's limit on what is named here.
    #[error("the kernels would pass the device's limit on {0}")]
    Limit(&'static str),
    /// The step failed with a [`ShapeError`].
    #[error("its shapes do not go together")]
    Shapes,
}
