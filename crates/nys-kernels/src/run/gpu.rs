//! A step by the GPU's kernels. The first step of each kind is traced and scheduled. The others only bring their numbers.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};

use nys_core::internal::threads::lock;

use super::traced::{Input, Inputs, Kept, Traced, trace};
use crate::error::Fallback;
use crate::gpu::launch::dispatch::{Compiled, Orders};
use crate::gpu::launch::job::{Job, primitive};
use crate::gpu::launch::limits::Limits;
use crate::gpu::launch::probe::timed;
use crate::gpu::trace::fingerprint::{Fingerprint, Matrix};
use crate::step::{Operands, Path, Step, Stepped};
use crate::stored::{Form, Label, Stored};

/// What all steps of one kind share.
struct Recording {
    compiled: Arc<Compiled>,
    /// The buffer that holds the new weights, and the place of each matrix of the new state.
    weights: usize,
    state: Vec<Kept>,
}

type Recorded = Result<Arc<Recording>, Fallback>;

/// Each kind of step so far, by its fingerprint. A shape has about four. Like CubeCL's kernels, they last as long as
/// the process.
static RECORDINGS: LazyLock<Mutex<HashMap<u64, Recorded>>> = LazyLock::new(Mutex::default);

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
    let Inputs { state, per_weight, old_pack } = Inputs::new(operands)?;
    let fingerprint = Fingerprint::new(operands.stack[0], old_pack);
    fingerprint.note(limits);
    let (state, output) = rehearse(step, operands, state, &fingerprint);
    if fingerprint.error.get().is_some() {
        return Err(Fallback::Shapes);
    }
    let recording = lock(&RECORDINGS)
        .entry(fingerprint.hash.get())
        .or_insert_with(|| record(step, operands, &limits))
        .clone()?;

    let rounding = step.rounding();
    let mut keys = vec![rounding.key("scratch"); recording.compiled.buffers.len()];
    keys[recording.weights] = rounding.weights_key();
    let mut places = recording.state.iter().copied();
    let state = S::map_state(state, |label, _| {
        let place = places.next().expect("steps of one kind leave states of one form");
        if let (Label::PerWeight(name), Kept::Buffer(index)) = (label, place) {
            keys[index] = rounding.key(name);
        }
        place
    });

    let first = [&operands.weights, &operands.gradient].map(|tensor| primitive(tensor.clone()));
    let given = first.into_iter().chain(per_weight.into_iter().map(primitive)).collect::<Result<_, _>>()?;
    let orders =
        Orders { compiled: recording.compiled.clone(), numbers: fingerprint.tape.numbers.take(), keys };
    let job = Job { orders, given, old_pack: fingerprint.old_pack.take() };
    Ok(Prepared { job, weights: recording.weights, state, output })
}

/// Runs `step` on the `fingerprint`, which also notes all else that its graph depends on.
fn rehearse<S: Step, const D: usize>(
    step: &S,
    operands: &Operands<S, D>,
    state: S::State<Input>,
    fingerprint: &Fingerprint,
) -> (S::State<Matrix>, S::Output) {
    let [_, rows, columns] = operands.stack;
    fingerprint.note((operands.stack, step.rounding().state_dtype()));
    let matrix = |input: Input| match input {
        Input::Tensor(_) => fingerprint.add(input, [rows, columns]),
        Input::Packed(spot) => fingerprint.add(input, [spot.dims[1], spot.dims[2]]),
    };
    let [mut weights, gradient] =
        [&operands.weights, &operands.gradient].map(|tensor| matrix(Input::Tensor(tensor.dtype())));
    let mut state = S::map_state(state, |_, input| matrix(input));

    let output = step.run(&fingerprint, &mut weights, gradient, &mut state);

    fingerprint.note(weights);
    let state = S::map_state(state, |label, matrix| {
        fingerprint.note((matches!(label, Label::Small(_)), matrix));
        matrix
    });
    (state, output)
}

fn record<S: Step, const D: usize>(step: &S, operands: &Operands<S, D>, limits: &Limits) -> Recorded {
    let Traced { trace, weights, state } = trace(step, operands)?;
    Ok(Arc::new(Recording { compiled: Arc::new(Compiled::new(trace, limits)?), weights, state }))
}

impl<S: Step> Prepared<S> {
    /// Queues the step that was prepared for `operands`.
    pub fn run<const D: usize>(self, operands: Operands<S, D>) -> Stepped<S, D> {
        let (shape, stack, device) = (operands.weights.dims(), operands.stack, operands.weights.device());
        // The job has clones of these tensors, which it works in if no others are left.
        drop(operands);
        let (pack, mut results) = self.job.run(&device.clone().inner());

        timed(|| {
            let (pack, weights) = (Arc::new(pack), results.take(self.weights, shape));
            let state = S::map_state(self.state, |_, kept| match kept {
                Kept::Buffer(index) => results.take(index, stack).into(),
                Kept::Packed(spot) => Stored(Form::Packed(pack.clone(), spot)),
            });
            let weights = if device.is_autodiff() { weights.autodiff() } else { weights };
            Stepped { weights, state, path: Path::GpuKernels, output: Ok(self.output) }
        })
    }
}
