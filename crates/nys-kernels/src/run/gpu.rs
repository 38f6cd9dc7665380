//! A step by the GPU's kernels: it is traced, and then run as a few launches.

use std::sync::Arc;

use super::traced::{Kept, Traced, trace};
use crate::error::Fallback;
use crate::gpu::launch::job::{Job, primitive};
use crate::gpu::launch::limits::Limits;
use crate::step::{Operands, Path, Step, Stepped};
use crate::stored::{Form, Stored};

/// A step that is ready to run, and where its results will be.
pub(super) struct Prepared<S: Step> {
    job: Job,
    weights: usize,
    state: S::State<Kept>,
    output: S::Output,
}

pub(super) fn prepare<S: Step, const D: usize>(
    step: &S,
    operands: &Operands<S, D>,
) -> Result<Prepared<S>, Fallback> {
    let limits = Limits::of(&operands.weights.device().inner())?;
    let Traced { trace, per_weight, weights, state, output } = trace(step, operands)?;
    let first = [&operands.weights, &operands.gradient].map(|tensor| primitive(tensor.clone()));
    let given = first.into_iter().chain(per_weight.into_iter().map(primitive)).collect::<Result<_, _>>()?;
    Ok(Prepared { job: Job::new(trace, given, &limits)?, weights, state, output })
}

impl<S: Step> Prepared<S> {
    /// Queues the step that was prepared for `operands`.
    pub fn run<const D: usize>(self, operands: Operands<S, D>) -> Stepped<S, D> {
        let (shape, stack, device) = (operands.weights.dims(), operands.stack, operands.weights.device());
        // The job has clones of these tensors, which it works in if no others are left.
        drop(operands);
        let (pack, mut results) = self.job.run(&device.clone().inner());

        let (pack, weights) = (Arc::new(pack), results.take(self.weights, shape));
        let state = S::map_state(self.state, |_, kept| match kept {
            Kept::Buffer(index) => results.take(index, stack).into(),
            Kept::Packed(spot) => Stored(Form::Packed(pack.clone(), spot)),
        });
        let weights = if device.is_autodiff() { weights.autodiff() } else { weights };
        Stepped { weights, state, path: Path::GpuKernels, output: Ok(self.output) }
    }
}
