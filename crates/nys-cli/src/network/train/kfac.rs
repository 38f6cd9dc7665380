//! K-FAC for the `mlp`, after Martens and Grosse (2015), as a baseline.
//!
//! Each layer's Fisher matrix is taken to be the Kronecker product of its inputs' second moment and
//! that of the gradients at its outputs, for labels drawn from the model. The damping is split between
//! the two by their traces; the step is cut to a trust region, and goes through SGD with momentum.

use anyhow::{Context, Result};
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::Tensor;
use burn::tensor::activation::{relu, softmax};
use faer::linalg::solvers::DenseSolveCore;
use faer::{Mat, Side};
use nys_core::internal::checks::check_positive;
use nys_core::internal::host::to_host;
use nys_core::{Error, Space};

use super::step::{Step, sgd_with_momentum};
use crate::network::architectures::plain::Mlp;
use crate::network::samples::Batch;

/// Steps between updates of the factors, and of their inverses; before the first of those, the last. They are
/// within the ranges of Martens and Grosse, as is the factors' decay.
const STATISTICS_INTERVAL: usize = 5;
const INVERSE_INTERVAL: usize = 50;
const EARLY_INVERSE_INTERVAL: usize = 10;
const DECAY: f64 = 0.9;
/// The largest squared length of a step in the Fisher metric.
const TRUST: f64 = 1e-2;

pub(super) struct Kfac {
    damping: f64,
    steps: usize,
    /// Each layer's two factors: `[inputs + 1, inputs + 1]` and `[outputs, outputs]`.
    factors: Vec<[Tensor<2>; 2]>,
    inverses: Vec<[Tensor<2>; 2]>,
    sgd: ModuleOptimizer,
}

impl Kfac {
    pub fn new(damping: f64) -> Result<Self> {
        check_positive("damping", damping)?;
        Ok(Self { damping, steps: 0, factors: Vec::new(), inverses: Vec::new(), sgd: sgd_with_momentum() })
    }

    pub fn step(&mut self, lr: f64, mlp: Mlp, batch: &Batch) -> Result<(Mlp, Step)> {
        let (mut inputs, mut x) = (Vec::new(), batch.inputs.clone().flatten::<2>(1, 3));
        for (index, layer) in mlp.layers.iter().enumerate() {
            let input = if index == 0 { x } else { relu(x) };
            inputs.push(input.clone().inner());
            x = layer.forward(input);
        }
        let loss = batch.cross_entropy(x.clone());
        let mut grads = GradientsParams::from_grads(loss.backward(), &mlp);
        let loss: f64 = loss.into_scalar();
        if !loss.is_finite() {
            return Err(Error::NonFinite("loss").into());
        }
        if self.steps.is_multiple_of(STATISTICS_INTERVAL) {
            self.observe(&mlp, inputs, x.inner());
        }
        let refreshed = self.steps.is_multiple_of(if self.steps < INVERSE_INTERVAL {
            EARLY_INVERSE_INTERVAL
        } else {
            INVERSE_INTERVAL
        });
        if refreshed {
            self.inverses =
                self.factors.iter().map(|factors| invert(factors, self.damping)).collect::<Result<_>>()?;
        }
        self.steps += 1;

        let (mut directions, mut length) = (Vec::new(), 0.0);
        for (layer, [left, right]) in mlp.layers.iter().zip(&self.inverses) {
            let bias = layer.bias.as_ref().context("a layer has no bias")?.id;
            let (weights, biases) = grads
                .remove::<2>(layer.weight.id)
                .zip(grads.remove::<1>(bias))
                .context("a gradient is missing")?;
            let gradient = Tensor::cat(vec![weights, biases.unsqueeze()], 0);
            let direction = left.clone().matmul(gradient.clone()).matmul(right.clone());
            length += lr * lr * (direction.clone() * gradient).sum().into_scalar::<f64>();
            directions.push((layer.weight.id, bias, direction));
        }
        for (weight, bias, direction) in directions {
            let (direction, inputs) =
                (direction.clone() * (TRUST / length).sqrt().min(1.0), direction.dims()[0] - 1);
            grads.register(weight, direction.clone().narrow(0, 0, inputs));
            grads.register::<1>(bias, direction.narrow(0, inputs, 1).reshape([-1]));
        }
        Ok((self.sgd.step(lr, mlp, grads), Step { loss, refreshed }))
    }

    /// Adds a batch to the factors, by a backward pass from labels that the model draws.
    fn observe(&mut self, mlp: &Mlp, inputs: Vec<Tensor<2>>, logits: Tensor<2>) {
        let [samples, classes] = logits.dims();
        let chances = softmax(logits, 1);
        let mut slopes =
            chances.clone() - chances.categorical(1).reshape([samples]).one_hot::<2>(classes).float();
        let moment = |x: Tensor<2>| x.clone().transpose().matmul(x) / samples as f64;
        let mut fresh = Vec::new();
        for (index, input) in inputs.into_iter().enumerate().rev() {
            let ones = Tensor::ones([samples, 1], &input.device());
            fresh.insert(0, [moment(Tensor::cat(vec![input.clone(), ones], 1)), moment(slopes.clone())]);
            if index > 0 {
                let weights = mlp.layers[index].weight.val().inner();
                slopes = slopes.matmul(weights.transpose()).mask_fill(input.lower_equal_scalar(0.0), 0.0);
            }
        }
        for (old, new) in self.factors.drain(..).flatten().zip(fresh.iter_mut().flatten()) {
            new.inplace(|new| old * DECAY + new * (1.0 - DECAY));
        }
        self.factors = fresh;
    }
}

/// The damped inverses of a layer's two factors.
fn invert([left, right]: &[Tensor<2>; 2], damping: f64) -> Result<[Tensor<2>; 2]> {
    let read = |factor: &Tensor<2>| -> Result<Mat<f64>> {
        let (side, values) = (factor.dims()[0], to_host(factor.clone())?);
        Ok(Mat::from_fn(side, side, |i, j| values[i * side + j]))
    };
    let (space, left, right) = (Space::of(left)?, read(left)?, read(right)?);
    let size =
        |factor: &Mat<f64>| (factor.diagonal().column_vector().sum() / factor.nrows() as f64).max(1e-12);
    let balance = (size(&left) / size(&right)).sqrt();
    let inverse = |factor: Mat<f64>, shift: f64| -> Result<Tensor<2>> {
        let side = factor.nrows();
        let damped = factor + Mat::<f64>::identity(side, side) * shift;
        let inverse = damped.llt(Side::Lower).map_err(|_| Error::NonFinite("K-FAC factor"))?.inverse();
        Ok(space.tensor(inverse.col_iter().flat_map(|column| column.iter().copied()).collect(), [side, side]))
    };
    Ok([inverse(left, damping.sqrt() * balance)?, inverse(right, damping.sqrt() / balance)?])
}
