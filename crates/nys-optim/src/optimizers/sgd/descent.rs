//! A batch's preconditioned gradient.

use burn::tensor::Tensor;
use nys_core::Result;
use nys_core::internal::products::dot;

use crate::whole_model::finite::finite;
use crate::whole_model::objective::Evaluation;

pub(super) struct Descent {
    /// `[dim]`.
    pub direction: Tensor<1>,
    pub loss: f64,
    /// How fast the loss falls along the direction.
    pub slope: f64,
}

impl Descent {
    pub fn new(direction: Tensor<1>, found: Evaluation) -> Result<Self> {
        let slope = finite(dot(&found.gradient, &direction)?, "gradient")?;
        Ok(Self { direction, loss: found.loss, slope })
    }
}
