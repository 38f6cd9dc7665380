//! Nyström sketches of symmetric operators, on Burn tensors of any backend.
//!
//! A [`Curvature`] multiplies blocks of vectors. A [`Sketch`] is its low-rank approximation `N`, a
//! [`Preconditioner`] applies `(N + damping I)^-1`, and [`CgConfig`] solves systems with it.
//! The optimizers built on these are in `nys-optim`.
//!
//! ```
//! use burn::tensor::{Device, Tensor};
//! use nys_core::{DenseCurvature, Preconditioner, SketchConfig};
//!
//! let device = Device::default();
//! let mut matrix = DenseCurvature::new(Tensor::from_floats([[9.0, 0.0], [0.0, 1.0]], &device))?;
//! let sketch = SketchConfig::new(2).sketch(&mut matrix, None)?;
//! assert!((sketch.eigenvalues()[0] - 9.0).abs() < 1e-4);
//!
//! let inverse = Preconditioner::new(sketch, 1.0)?;
//! let solved = inverse.apply(Tensor::from_floats([10.0, 2.0], &device))?;
//! assert!((solved.sum().into_scalar::<f32>() - 2.0).abs() < 1e-4);
//! # Ok::<(), nys_core::Error>(())
//! ```

mod block;
mod cg;
mod curvature;
mod error;
mod host_basis;
#[doc(hidden)]
pub mod internal;
mod nystrom;
mod power;
mod preconditioner;
mod seed;
mod sketch;
mod space;
mod test_matrix;

pub use cg::{CgConfig, CgSolution, CgStop};
pub use curvature::{Curvature, DenseCurvature};
pub use error::{Error, Result};
pub use preconditioner::Preconditioner;
pub use seed::Seed;
pub use sketch::{Sketch, SketchConfig};
pub use space::Space;
pub use test_matrix::TestMatrix;
