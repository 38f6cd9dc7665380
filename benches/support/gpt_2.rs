//! Steps on parameters of GPT-2's shapes, with no activations. The benchmarks `memory` and `gpu_step` share this.

use burn::module::Param;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::{DType, Device, Tensor, TensorData};
use nys_core::Seed;

/// The first step is Adam's, the second finds a matrix's directions, and the third is a usual one.
const STEPS: usize = 3;
/// Each row of a tensor is a piece of this many random numbers.
const NOISE: usize = 10_007;

/// Two ways to use the table of tokens. With each, its gradients touch one row in so many.
pub const TABLES: [(&str, usize); 2] = [("tied to the head", 1), ("of its own", 50)];

/// The first is the table of tokens.
fn shapes() -> Vec<[usize; 2]> {
    let matrices = [[768, 2304], [768, 768], [768, 3072], [3072, 768]];
    let vectors = matrices.map(|[_, outputs]| [1, outputs]).into_iter().chain([[1, 768]; 4]);
    let layer: Vec<[usize; 2]> = matrices.into_iter().chain(vectors).collect();
    [vec![[50_257, 768], [1024, 768], [1, 768], [1, 768]], layer.repeat(12)].concat()
}

/// Makes the weights in `dtype`, and steps them with `optim`. The table's gradients touch one row in `table_stride`.
pub fn train(mut optim: ModuleOptimizer, table_stride: usize, dtype: DType, device: &Device) {
    let device = device.clone().inner();
    let noise = TensorData::new(Seed::new(0).normals().take(NOISE).collect(), [NOISE]).convert_dtype(dtype);
    let tensor = |[rows, columns]: [usize; 2], step: usize, stride: usize| {
        let row_bytes = columns * dtype.size();
        let mut bytes = vec![0; rows * row_bytes];
        for (row, bytes) in bytes.chunks_mut(row_bytes).enumerate().skip(step % stride).step_by(stride) {
            let start = (row + step) % (NOISE - columns);
            bytes.copy_from_slice(&noise.as_bytes()[start * dtype.size()..][..row_bytes]);
        }
        Tensor::<2>::from_data(TensorData::from_bytes_vec(bytes, [rows, columns], dtype), (&device, dtype))
    };
    let parameter = |shape| Param::from_tensor(tensor(shape, 0, 1).autodiff());
    let mut model: Vec<Param<Tensor<2>>> = shapes().into_iter().map(parameter).collect();
    for step in 0..STEPS {
        let mut grads = GradientsParams::new();
        for (index, weights) in model.iter().enumerate() {
            let stride = if index == 0 { table_stride } else { 1 };
            grads.register(weights.id, tensor(weights.dims(), step, stride));
        }
        model = optim.step(1e-3, model, grads);
        device.sync().expect("the device runs the step");
    }
    // A GPU reports a step that failed only when its result is read.
    for weights in model {
        weights.val().narrow(0, 0, 1).try_into_data().expect("every step has run");
    }
}
