//! Seeded models, data and training loops. Nothing here draws from the device's shared random stream.

use burn::module::{Module, Param};
use burn::nn::Linear;
use burn::optim::{GradientsParams, ModuleOptimizer};
use burn::tensor::activation::relu;
use burn::tensor::{Int, Tensor};
use nys_optim::Seed;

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

/// A stream of random draws.
pub struct Dice(Seed);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Seed::new(seed))
    }

    fn roll(&mut self) -> Seed {
        self.0 = self.0.child(0);
        self.0.child(1)
    }

    pub fn below(&mut self, limit: usize) -> usize {
        self.roll().value() as usize % limit
    }

    pub fn indices(&mut self, count: usize, limit: usize) -> Tensor<1, Int> {
        let indices: Vec<i32> = (0..count).map(|_| self.below(limit) as i32).collect();
        Tensor::from_data(&indices[..], &device())
    }

    pub fn normal<const D: usize>(&mut self, shape: [usize; D]) -> Tensor<D> {
        values(self.roll().normals().take(shape.iter().product()), shape)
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
    pub fn new<const N: usize>(stacks: [Tensor<3>; N]) -> Self {
        Self { stacks: stacks.map(|stack| Param::from_tensor(stack.detach())).into() }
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
        let mut dice = Dice::new(seed);
        let strengths = values((1..=32).map(|rank| 2.8 / f64::from(rank).sqrt()), [32, 1]);
        let (mixing, teacher) = (dice.matrix(32, 32) * strengths, [dice.matrix(32, 24), dice.matrix(24, 8)]);
        (Perceptron::new(&mut dice, &[32, 64, 64, 8]), Self { dice, mixing, teacher })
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
