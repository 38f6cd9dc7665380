//! The products of a refresh at the paper's network settings, as a block and one vector at a time.
//!
//! A lone vector's product is a central difference. A block may use one-sided ones. Errors are against the same
//! network in f64. The argument is the folder of Fashion-MNIST.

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
    let (space, mut found) = (curvature.space(), Vec::new());
    for columns in columns.chunks(at_once) {
        let mut units = vec![0.0; columns.len() * space.dim()];
        units.chunks_mut(space.dim()).zip(columns).for_each(|(unit, &column)| unit[column] = 1.0);
        found.extend(
            to_host(curvature.apply(space.tensor(units, [columns.len(), space.dim()])).unwrap()).unwrap(),
        );
    }
    (found, start.elapsed().as_secs_f64())
}

fn measure(images: &Path, model: Architecture, batch_size: usize, device: &Device) {
    let task = Task::read(images, model).unwrap();
    let run = Run { batch_size, ..Run::new(model, Optimizer::Sgd, STEPS) };
    let trained = run.train(&task, device).unwrap();
    let loader =
        Loader { samples: &task.train, batch_size, resolution: None, device: device.clone().autodiff() };
    let data: Vec<_> =
        loader.pass(Seed::new(1)).take(SAMPLES.div_ceil(batch_size)).map(Result::unwrap).collect();
    let network = &trained.network;
    let dim = ModuleCurvature::over(network, &data[..1], loss).unwrap().space().dim();
    let columns = Seed::new(2).choose(dim, (dim as f64).log2().round() as usize);

    let widen = |(batch, samples): &(Batch, usize)| {
        (Batch { inputs: batch.inputs.clone().cast(DType::F64), labels: batch.labels.clone() }, *samples)
    };
    let wide_data: Vec<_> = data.iter().map(widen).collect();
    let (exact, _) = products(&network.clone().train().map(&mut Widen), &wide_data, &columns[..CHECKED], 1);
    let [(central_error, central), (block_error, block)] = [1, columns.len()].map(|at_once| {
        let (found, seconds) = products(network, &data, &columns, at_once);
        let error: f64 = found.iter().zip(&exact).map(|(a, b)| (a - b).powi(2)).sum();
        ((error / exact.iter().map(|b| b * b).sum::<f64>()).sqrt(), seconds)
    });
    println!(
        "{model:?}: one at a time {central:.2} s, error {central_error:.1e}; as a block {block:.2} s, error \
         {block_error:.1e}; ratio {:.2}, or {:.0} steps of SGD",
        block / central,
        block / trained.step_seconds(false)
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
