//! Migrating a state of format 3, or of format 2, which lacks `momentum_count`, `peaks` and `review_due`.

use burn::tensor::Tensor;
use nys_core::Result;
use nys_kernels::Stored;

use super::fields::Fields;
use crate::optimizers::kron::plan::{Counts, Role};
use crate::optimizers::kron::stages::field::Sign::{Any, NonNegative};
use crate::optimizers::kron::state::{NysKronState, Review};

pub(super) fn read(format: u64, fields: &mut Fields) -> Result<NysKronState> {
    let counts = Counts {
        steps: fields.count("steps")?,
        momentum: fields.optional_number("momentum_count")?,
        second_moment: fields.number("squares_count")?,
    };
    let momentum: Tensor<3> = fields.tensor("momentum", Any, [None; 3])?;
    let whole @ [matrices, rows, _] = momentum.dims().map(Some);
    let mut state = NysKronState::of_adam(counts, momentum, fields.tensor("squares", NonNegative, whole)?);
    state.stages.adam.maximum = fields.optional_tensor("peaks", NonNegative, whole)?.map(Stored::from);
    state.stages.legacy.remainder = fields.optional_tensor("remainder", Any, whole)?.map(Stored::from);
    state.stages.table.activity =
        Some(fields.tensor("activity", NonNegative, [matrices, rows, Some(1)])?.reshape([0, 1, -1]).into());
    state.stages.screen.ignored = fields.tensor("ignored", NonNegative, [Some(1)])?.unsqueeze().into();
    Ok(NysKronState {
        role: if fields.count("whitened")? == 1 { Role::Matrix } else { Role::Plain },
        review: Review::due_if(format > 2 && fields.count("review_due")? == 1),
        ..state
    })
}
