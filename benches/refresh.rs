//! The products of a refresh at the paper's network settings, as a block and one vector at a time.
//!
//! A lone vector's product is a central difference. A block may use one-sided ones. Errors are against the same
//! network in f64. The sampling error comes from a second sample. The argument is the folder of Fashion-MNIST.

use std::path::Path;
use std::time::Instant;

use burn::module::{Module, ModuleMapper, Param};
use burn::tensor::{DType, Device, Tensor};
use nys_core::internal::host::to_host;
use nys_lab::backend::Backend;
use nys_lab::networks::{Architecture, Network};
use nys_lab::train::{Batch, Loader, Optimizer, Run, Task};
use nys_optim::{Batches, Curvature, Loss, ModuleCurvature, Seed};

/// Steps of SGD before the refresh: the paper's interval.
const STEPS: usize = 200;
/// The paper's hundredth of the training set.
const SAMPLES: usize = 600;
/// Columns whose error is measured. Products in f64 are slow.
const CHECKED: usize = 4;
/// The two ways take this many turns, and the one with the median ratio is shown.
const ROUNDS: usize = 3;

struct Widen;

impl ModuleMapper for Widen {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        param.map(|tensor| {
            let is_trained = tensor.is_require_grad();
            Tensor::from_inner(tensor.inner().cast(DType::F64)).set_require_grad(is_trained)
        })
    }
}

fn loss(network: &Network, batch: &Batch) -> Loss {
    Loss::cross_entropy(network.logits(batch.inputs.clone()), batch.labels.clone())
}

/// The products with these `columns`, taken so many `at_once`, and their seconds.
fn products(
    network: &Network,
    data: &[(Batch, usize)],
    columns: &[usize],
    at_once: usize,
) -> (Vec<f64>, f64) {
    let start = Instant::now();
    let mut curvature = ModuleCurvature::over(network, data, loss).unwrap();
    let mut seconds = start.elapsed().as_secs_f64();
    let (space, mut found) = (curvature.space(), Vec::new());
    for columns in columns.chunks(at_once) {
        let mut units = vec![0.0; columns.len() * space.dim()];
        units.chunks_mut(space.dim()).zip(columns).for_each(|(unit, &column)| unit[column] = 1.0);
        let block = space.tensor(units, [columns.len(), space.dim()]);
        let start = Instant::now();
        let products = curvature.apply(block).unwrap();
        seconds += start.elapsed().as_secs_f64();
        found.extend(to_host(products).unwrap());
    }
    (found, seconds)
}

fn measure(images: &Path, model: Architecture, batch_size: usize, device: &Device) {
    let task = Task::read(images, model).unwrap();
    let run = Run { batch_size, ..Run::new(model, Optimizer::Sgd, STEPS) };
    let trained = run.train(&task, device).unwrap();
    let loader =
        Loader { samples: &task.train, batch_size, resolution: None, device: device.clone().autodiff() };
    let batches = SAMPLES.div_ceil(batch_size);
    let mut data: Vec<_> = loader.pass(Seed::new(1)).take(2 * batches).map(Result::unwrap).collect();
    let second_sample = data.split_off(batches);
    let network = &trained.network;
    let dim = ModuleCurvature::over(network, &data[..1], loss).unwrap().space().dim();
    let columns = Seed::new(2).choose(dim, (dim as f64).log2().round() as usize);

    let widen = |(batch, samples): &(Batch, usize)| {
        (Batch { inputs: batch.inputs.clone().cast(DType::F64), labels: batch.labels.clone() }, *samples)
    };
    let wide_data: Vec<_> = data.iter().map(widen).collect();
    let (exact, _) = products(&network.clone().train().map(&mut Widen), &wide_data, &columns[..CHECKED], 1);
    let error = |found: &[f64]| {
        let squares: f64 = found.iter().zip(&exact).map(|(a, b)| (a - b).powi(2)).sum();
        (squares / exact.iter().map(|b| b * b).sum::<f64>()).sqrt()
    };
    // Both samples have this error.
    let sampling_error = error(&products(network, &second_sample, &columns[..CHECKED], 1).0) / 2f64.sqrt();
    let mut rounds: Vec<_> = (0..ROUNDS)
        .map(|_| [1, columns.len()].map(|at_once| products(network, &data, &columns, at_once)))
        .collect();
    let ratio = |[central, block]: &[(Vec<f64>, f64); 2]| block.1 / central.1;
    rounds.sort_by(|a, b| ratio(a).total_cmp(&ratio(b)));
    let [(central, central_seconds), (block, block_seconds)] = &rounds[ROUNDS / 2];
    println!(
        "{model:?}: one at a time {central_seconds:.2} s, error {:.1e}; as a block {block_seconds:.2} s, error {:.1e}; \
         ratio {:.2}, or {:.0} steps of SGD; sampling error {sampling_error:.2}",
        error(central),
        error(block),
        block_seconds / central_seconds,
        block_seconds / trained.step_seconds(false)
    );
}

fn main() {
    let images = std::env::args()
        .skip(1)
        .find(|argument| argument != "--bench")
        .expect("give the folder of Fashion-MNIST");
    let device = Backend::default().device().unwrap();
    for (model, batch_size) in
        [(Architecture::Mlp, 128), (Architecture::Cnn, 128), (Architecture::Resnet, 32)]
    {
        measure(Path::new(&images), model, batch_size, &device);
    }
}
