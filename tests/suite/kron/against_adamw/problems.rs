//! Seeded models, data and training loops. Nothing here draws from the device's shared random stream.

use std::f64::consts::TAU;

use burn::module::{Module, Param};
use burn::nn::Linear;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::activation::relu;
use burn::tensor::{Int, Tensor};

use crate::kron::tensor;
use crate::support::{device, host};

/// A tensor on the device with autodiff.
pub fn values<const D: usize>(values: impl IntoIterator<Item = f64>, shape: [usize; D]) -> Tensor<D> {
    tensor(values.into_iter().collect(), shape).autodiff()
}

pub fn number(tensor: Tensor<1>) -> f64 {
    host(tensor)[0]
}

pub fn squared_error<const D: usize>(found: Tensor<D>, wanted: Tensor<D>) -> Tensor<1> {
    (found - wanted).square().mean()
}

/// A stream of random draws, by Knuth's linear congruential generator.
///
/// It gives the data on which these faults were reported. That matters for Q-learning, whose error varies
/// several times over between seeds.
pub struct Dice(u64);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(seed.wrapping_mul(0x2545_F491_4F6C_DD1D) ^ 0x1234_5678)
    }

    /// A number between 0 and 1, from the state's highest 23 bits.
    fn uniform(&mut self) -> f64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        ((self.0 >> 41) as f64 + 0.5) / f64::from(1 << 23)
    }

    pub fn below(&mut self, limit: usize) -> usize {
        (self.uniform() * limit as f64) as usize
    }

    pub fn indices(&mut self, count: usize, limit: usize) -> Tensor<1, Int> {
        let indices: Vec<i32> = (0..count).map(|_| self.below(limit) as i32).collect();
        Tensor::from_data(&indices[..], &device())
    }

    /// By the Box-Muller transform.
    pub fn normal<const D: usize>(&mut self, shape: [usize; D]) -> Tensor<D> {
        let draw = |_| {
            let radius = (-2.0 * self.uniform().ln()).sqrt();
            radius * (TAU * self.uniform()).cos()
        };
        values((0..shape.iter().product()).map(draw), shape)
    }

    /// A matrix that keeps the size of its inputs.
    pub fn matrix(&mut self, inputs: usize, outputs: usize) -> Tensor<2> {
        self.normal([inputs, outputs]) / (inputs as f64).sqrt()
    }
}

/// Linear layers with ReLU between them.
#[derive(Module, Debug)]
pub struct Perceptron {
    layers: Vec<Linear>,
}

impl Perceptron {
    pub fn new(dice: &mut Dice, sizes: &[usize]) -> Self {
        let layer = |pair: &[usize]| Linear {
            weight: Param::from_tensor(dice.matrix(pair[0], pair[1]).detach()),
            bias: Some(Param::from_tensor(Tensor::zeros([pair[1]], &device()))),
        };
        Self { layers: sizes.windows(2).map(layer).collect() }
    }

    pub fn forward(&self, inputs: Tensor<2>) -> Tensor<2> {
        self.layers[1..].iter().fold(self.layers[0].forward(inputs), |x, layer| layer.forward(relu(x)))
    }

    pub fn middle(&self) -> &Param<Tensor<2>> {
        &self.layers[1].weight
    }
}

/// Parameters with three axes.
#[derive(Module, Debug)]
pub struct Stacks {
    stacks: Vec<Param<Tensor<3>>>,
}

impl Stacks {
    pub fn new(stacks: impl IntoIterator<Item = Tensor<3>>) -> Self {
        Self { stacks: stacks.into_iter().map(|stack| Param::from_tensor(stack.detach())).collect() }
    }

    pub fn get(&self, index: usize) -> Tensor<3> {
        self.stacks[index].val()
    }
}

/// 32 correlated inputs, and 8 noisy outputs of a random network.
pub struct Regression {
    pub dice: Dice,
    mixing: Tensor<2>,
    teacher: [Tensor<2>; 2],
}

impl Regression {
    /// The data, and a model with two hidden layers of 64 to learn it.
    pub fn with_model(seed: u64) -> (Perceptron, Self) {
        let mut dice = Dice::new(seed + 100);
        let strengths = values((1..=32).map(|rank| 2.8 / f64::from(rank).sqrt()), [32, 1]);
        let (mixing, teacher) = (dice.matrix(32, 32) * strengths, [dice.matrix(32, 24), dice.matrix(24, 8)]);
        (Perceptron::new(&mut Dice::new(seed), &[32, 64, 64, 8]), Self { dice, mixing, teacher })
    }

    pub fn batch(&mut self, samples: usize) -> (Tensor<2>, Tensor<2>) {
        let inputs = self.dice.normal([samples, 32]).matmul(self.mixing.clone());
        let [first, second] = self.teacher.clone();
        let targets = relu(inputs.clone().matmul(first)).matmul(second);
        (inputs, targets + self.dice.normal([samples, 8]) * 0.1)
    }

    /// The loss on a new batch of 32.
    pub fn loss(&mut self, model: &Perceptron) -> Tensor<1> {
        let (inputs, targets) = self.batch(32);
        squared_error(model.forward(inputs), targets)
    }
}

/// Takes `steps` steps at a constant rate.
pub fn hold<M: Module>(
    model: M,
    optim: &mut ModuleOptimizer,
    rate: f64,
    steps: usize,
    mut loss: impl FnMut(&M) -> Tensor<1>,
) -> M {
    (0..steps).fold(model, |model, _| {
        let grads = GradientsParams::from_grads(loss(&model).backward(), &model);
        optim.step(rate, model, grads)
    })
}

/// Takes `steps` steps, while the rate falls to zero.
pub fn train<M: Module>(
    model: M,
    mut optim: ModuleOptimizer,
    rate: f64,
    steps: usize,
    mut loss: impl FnMut(&M) -> Tensor<1>,
) -> M {
    let rates = (1..=steps).rev().map(|left| rate * left as f64 / steps as f64);
    rates.fold(model, |model, rate| hold(model, &mut optim, rate, 1, &mut loss))
}
