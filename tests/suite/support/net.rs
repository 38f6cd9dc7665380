//! A small network with every awkward part as an option, and data for it.

use burn::module::{Module, ModuleVisitor, Param};
use burn::nn::{BatchNorm, BatchNormConfig, Dropout, DropoutConfig, Linear};
use burn::tensor::activation::relu;
use burn::tensor::{DType, Device, Int, Tensor};
use nys_optim::Loss;

use super::dense::{Matrix, entries, gaussian, upload};
use super::host;

pub const INPUTS: usize = 6;
pub const HIDDEN: usize = 8;
pub const CLASSES: usize = 3;

pub type Batch = (Tensor<2>, Tensor<1, Int>);

#[derive(Module, Debug)]
pub struct Net {
    pub first: Linear,
    pub norm: Option<BatchNorm>,
    pub dropout: Option<Dropout>,
    pub middle: Vec<Linear>,
    pub head: Linear,
    /// Used only by batches of an odd size.
    pub spare: Option<Linear>,
    pub relu: bool,
}

pub fn param<const D: usize>(
    values: &Matrix,
    shape: [usize; D],
    dtype: DType,
    device: &Device,
) -> Param<Tensor<D>> {
    Param::from_tensor(upload(values, dtype, device).reshape(shape).autodiff())
}

/// A layer with weights from the host, so that every backend gets the same.
pub fn linear(seed: u64, inputs: usize, outputs: usize, dtype: DType, device: &Device) -> Linear {
    let weights = gaussian(seed, inputs, outputs) / (inputs as f64).sqrt();
    let bias = param(&(gaussian(seed + 100, 1, outputs) * 0.1), [outputs], dtype, device);
    Linear { weight: param(&weights, [inputs, outputs], dtype, device), bias: Some(bias) }
}

impl Net {
    pub fn new(device: &Device) -> Self {
        Self::of(DType::F32, device)
    }

    pub fn of(dtype: DType, device: &Device) -> Self {
        let (first, head) =
            (linear(1, INPUTS, HIDDEN, dtype, device), linear(2, HIDDEN, CLASSES, dtype, device));
        Self { first, norm: None, dropout: None, middle: Vec::new(), head, spare: None, relu: false }
    }

    pub fn with_norm(self, device: &Device) -> Self {
        Self { norm: Some(BatchNormConfig::new(HIDDEN).init(device)), ..self }
    }

    pub fn with_dropout(self, chance: f64) -> Self {
        Self { dropout: Some(DropoutConfig::new(chance).init()), ..self }
    }

    pub fn logits(&self, x: Tensor<2>) -> Tensor<2> {
        let activate = |x: Tensor<2>| if self.relu { relu(x) } else { x.tanh() };
        let mut x = activate(self.norm.iter().fold(self.first.forward(x), |x, norm| norm.forward(x)));
        x = self.dropout.iter().fold(x, |x, dropout| dropout.forward(x));
        let spare = self.spare.iter().filter(|_| x.dims()[0] % 2 == 1);
        self.head
            .forward(self.middle.iter().chain(spare).fold(x.clone(), |x, layer| activate(layer.forward(x))))
    }

    pub fn loss(&self, (x, labels): &Batch) -> Loss {
        Loss::cross_entropy(self.logits(x.clone()), labels.clone())
    }

    /// The mean loss, without dropout or a change of statistics.
    pub fn score(&self, data: &[(Batch, usize)]) -> f64 {
        let each = |((x, labels), _): &(Batch, usize)| {
            self.valid().loss(&(x.clone().inner(), labels.clone().inner())).value().unwrap()
        };
        data.iter().map(each).sum::<f64>() / data.len() as f64
    }
}

/// Samples whose class is a linear function of their inputs.
pub fn samples(seed: u64, count: usize) -> (Matrix, Vec<i32>) {
    let x = gaussian(seed, count, INPUTS);
    let scores = entries(&(&x * gaussian(77, INPUTS, CLASSES)));
    let best = |row: &[f64]| (0..CLASSES).max_by(|&a, &b| row[a].total_cmp(&row[b])).unwrap() as i32;
    (x, scores.chunks(CLASSES).map(best).collect())
}

pub fn batch_of((x, labels): &(Matrix, Vec<i32>), dtype: DType, device: &Device) -> Batch {
    let x = upload(x, dtype, device);
    (if device.is_autodiff() { x.autodiff() } else { x }, Tensor::from_data(&labels[..], device))
}

/// One batch of each size.
pub fn batches(sizes: &[usize], device: &Device) -> Vec<(Batch, usize)> {
    (0..)
        .zip(sizes)
        .map(|(seed, &size)| (batch_of(&samples(10 + seed, size), DType::F32, device), size))
        .collect()
}

/// Every float of a module, running statistics included, in the order that it visits them.
pub fn floats(module: &impl Module) -> Vec<f64> {
    struct Floats(Vec<f64>);
    impl ModuleVisitor for Floats {
        fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
            self.0.extend(host(param.val()));
        }
    }
    let mut floats = Floats(Vec::new());
    // `valid` commits statistics that are still pending.
    module.valid().visit(&mut floats);
    floats.0
}
