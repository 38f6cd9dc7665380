//! The operator that everything else is written against.

use burn::tensor::Tensor;

use crate::error::{Error, Result};
use crate::space::Space;

/// A symmetric matrix (the paper's `H`), known only through its products.
pub trait Curvature {
    /// The vectors that it acts on.
    fn space(&self) -> Space;

    /// Multiplies each row of `block`, `[vectors, dim]`, and returns the products as rows.
    fn apply(&mut self, block: Tensor<2>) -> Result<Tensor<2>>;

    /// Multiplies one vector, `[dim]`.
    fn apply_vector(&mut self, vector: Tensor<1>) -> Result<Tensor<1>> {
        let product = self.apply(vector.reshape([1, -1]))?.reshape([-1]);
        self.space().check("curvature product", &product)?;
        Ok(product)
    }
}

/// A symmetric matrix held whole.
#[derive(Debug, Clone)]
pub struct DenseCurvature {
    /// `[dim, dim]`.
    matrix: Tensor<2>,
    space: Space,
}

impl DenseCurvature {
    /// Wraps `matrix`. Fails unless it is square, and of f32 or f64.
    pub fn new(matrix: Tensor<2>) -> Result<Self> {
        let [rows, columns] = matrix.dims();
        if rows != columns {
            return Err(Error::Mismatch(format!("a {rows} x {columns} matrix is not square")));
        }
        Ok(Self { space: Space::of(&matrix)?, matrix: matrix.inner() })
    }
}

impl Curvature for DenseCurvature {
    fn space(&self) -> Space {
        self.space.clone()
    }

    fn apply(&mut self, block: Tensor<2>) -> Result<Tensor<2>> {
        self.space.check("block", &block)?;
        Ok(block.inner().matmul(self.matrix.clone()))
    }
}
