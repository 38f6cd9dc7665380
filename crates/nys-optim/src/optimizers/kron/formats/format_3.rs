//! Migrating a state of format 3, or of format 2, which lacks `momentum_count`, `peaks` and `review_due`.

use burn::tensor::Tensor;
use nys_core::Result;

use crate::optimizers::kron::fields::Fields;
use crate::optimizers::kron::state::{Counts, NysKronState, Review, Role};

pub(super) fn read(format: u64, fields: &mut Fields) -> Result<NysKronState> {
    let counts = Counts {
        steps: fields.count("steps")?,
        momentum: fields.optional_number("momentum_count")?,
        squares: fields.number("squares_count")?,
    };
    let momentum: Tensor<3> = fields.tensor("momentum", [None; 3])?;
    let whole @ [matrices, rows, _] = momentum.dims().map(Some);
    let mut state = NysKronState::of_adam(counts, momentum, fields.tensor("squares", whole)?);
    state.stored.extras.peaks = fields.optional_tensor("peaks", whole)?;
    state.stored.extras.remainder = fields.optional_tensor("remainder", whole)?;
    state.stored.extras.activity =
        Some(fields.tensor("activity", [matrices, rows, Some(1)])?.reshape([0, 1, -1]));
    Ok(NysKronState {
        role: if fields.count("whitened")? == 1 { Role::Matrix } else { Role::Plain },
        review: Review::due_if(format > 2 && fields.count("review_due")? == 1),
        ignored: fields.tensor("ignored", [Some(1)])?,
        ..state
    })
}
