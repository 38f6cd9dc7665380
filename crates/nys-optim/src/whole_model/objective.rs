//! What the whole-model optimizers minimise.

use burn::tensor::Tensor;
use nys_core::{Curvature, Error, Result, Seed};

/// Nanoseconds that autodiff takes for one sample: for each weight, and whatever the weights. Both are
/// rough figures for dense layers on `flex`.
const AUTODIFF_WEIGHT_COST: f64 = 0.3;
const AUTODIFF_FIXED_COST: f64 = 100.0;

/// One pass over a data set: each batch with its number of samples.
pub type Pass<'a, B> = Box<dyn Iterator<Item = Result<(B, usize)>> + 'a>;

/// A mean loss and its gradient.
#[derive(Debug, Clone)]
pub struct Evaluation {
    /// The loss.
    pub loss: f64,
    /// Its gradient, `[dim]`.
    pub gradient: Tensor<1>,
}

/// The samples that a curvature is averaged over.
#[derive(Debug)]
pub enum Sample<'a, B> {
    /// The whole data set.
    All,
    /// A random part of at least this many samples, or all if there are fewer.
    Random(usize),
    /// One batch.
    Batch(&'a B),
}

/// Rough nanoseconds for one sample. Self-tuning weighs a sketch against the work that it saves by
/// these figures and never by a clock, so that runs repeat exactly.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Cost {
    /// Its share of a gradient.
    pub gradient: f64,
    /// Its share of a curvature product with one vector.
    pub product: f64,
    /// Its share of a curvature product, for each vector of a large block.
    pub block_product: f64,
}

impl Cost {
    /// The three figures, in the order of the fields.
    pub fn new(gradient: f64, product: f64, block_product: f64) -> Self {
        Self { gradient, product, block_product }
    }
}

/// A mean of losses over samples, as a function of flat weights, `[dim]`, **without** the l2
/// penalty: the optimizers add that.
///
/// Burn modules become objectives inside the optimizers. Implement this for a model with closed
/// forms, and call an optimizer's `minimize`. Any noise, such as dropout or a choice of samples,
/// must be a function of the `seed` given.
///
/// ```
/// use std::ops::ControlFlow;
/// use burn::tensor::{Device, Tensor};
/// use nys_optim::*;
///
/// /// `|w - 1|^2 / 2`, as a data set of one sample.
/// struct Bowl;
///
/// impl Objective for Bowl {
///     type Batch = ();
///
///     fn samples(&self) -> usize {
///         1
///     }
///
///     fn batches(&self, _: Seed) -> Pass<'_, ()> {
///         Box::new(std::iter::once(Ok(((), 1))))
///     }
///
///     fn gradient(&self, weights: &Tensor<1>, _: &(), _: Seed) -> Result<Evaluation> {
///         let gradient = weights.clone() - 1.0;
///         Ok(Evaluation { loss: gradient.clone().square().sum().into_scalar::<f64>() / 2.0, gradient })
///     }
///
///     fn curvature(&self, weights: &Tensor<1>, _: Sample<()>, _: Seed) -> Result<Box<dyn Curvature + '_>> {
///         Ok(Box::new(DenseCurvature::new(Tensor::eye(weights.dims()[0], &weights.device()))?))
///     }
/// }
///
/// let mut optim = NysNewtonCgConfig::new().with_l2(1.0).with_convex(true).init();
/// let start = Tensor::zeros([3], &Device::default());
/// let (weights, _) = optim.minimize(&Bowl, start, 10, |_, _| ControlFlow::Continue(()))?;
/// assert!((weights - 0.5).abs().max().into_scalar::<f32>() < 1e-3);
/// # Ok::<(), Error>(())
/// ```
pub trait Objective {
    /// A group of samples.
    type Batch;

    /// Samples in the data set (the paper's `n`).
    fn samples(&self) -> usize;

    /// Every sample once, in random batches.
    fn batches(&self, seed: Seed) -> Pass<'_, Self::Batch>;

    /// The loss and gradient of one batch.
    fn gradient(&self, weights: &Tensor<1>, batch: &Self::Batch, seed: Seed) -> Result<Evaluation>;

    /// The curvature at `weights`.
    fn curvature<'a>(
        &'a self,
        weights: &Tensor<1>,
        sample: Sample<'a, Self::Batch>,
        seed: Seed,
    ) -> Result<Box<dyn Curvature + 'a>>;

    /// The loss of one batch, at weights that are only being tried.
    fn loss(&self, weights: &Tensor<1>, batch: &Self::Batch, seed: Seed) -> Result<f64> {
        Ok(self.gradient(weights, batch, seed)?.loss)
    }

    /// The batch's loss at `weights`, and its gradient there minus its gradient at `snapshot`.
    fn gradient_change(
        &self,
        weights: &Tensor<1>,
        snapshot: &Tensor<1>,
        batch: &Self::Batch,
        seed: Seed,
    ) -> Result<Evaluation> {
        let before = self.gradient(snapshot, batch, seed)?.gradient;
        let now = self.gradient(weights, batch, seed)?;
        Ok(Evaluation { gradient: now.gradient - before, ..now })
    }

    /// The loss and gradient of the whole data set.
    fn full_gradient(&self, weights: &Tensor<1>, seed: Seed) -> Result<Evaluation> {
        mean((0..).zip(self.batches(seed)).map(|(index, item)| {
            let (batch, samples) = item?;
            Ok((self.gradient(weights, &batch, seed.child(index))?, samples))
        }))
    }

    /// The share of the l2 strength that each weight bears, from 0 to 1, `[dim]`. `None`: all of it.
    fn penalty_shares(&self) -> Option<Tensor<1>> {
        None
    }

    /// A bound on how far the penalised loss is above its minimum, from its `gradient`, or `None`
    /// if none is known. The optimizers take an objective that has one to be convex.
    fn excess_bound(&self, gradient: &Tensor<1>, l2: f64) -> Result<Option<f64>> {
        let _ = (gradient, l2);
        Ok(None)
    }

    /// [`excess_bound`](Self::excess_bound), for an objective that also needs the `weights` and the
    /// penalised `loss` there. This is the one that the optimizers call.
    fn excess_bound_at(
        &self,
        weights: &Tensor<1>,
        loss: f64,
        gradient: &Tensor<1>,
        l2: f64,
    ) -> Result<Option<f64>> {
        let _ = (weights, loss);
        self.excess_bound(gradient, l2)
    }

    /// What a sample costs. The default suits autodiff through `dim` dense weights.
    fn cost(&self, dim: usize) -> Cost {
        let gradient = AUTODIFF_WEIGHT_COST * dim as f64 + AUTODIFF_FIXED_COST;
        Cost { gradient, product: 2.0 * gradient, block_product: 2.0 * gradient }
    }
}

/// The mean of evaluations, each weighted by its samples.
pub(crate) fn mean(parts: impl Iterator<Item = Result<(Evaluation, usize)>>) -> Result<Evaluation> {
    let (mut mean, mut seen): (Option<Evaluation>, usize) = (None, 0);
    for part in parts {
        let (part, samples) = part?;
        seen += samples;
        // A running mean: one part alone passes through untouched.
        let share = samples as f64 / seen.max(1) as f64;
        mean = Some(match mean {
            None => part,
            Some(mean) => Evaluation {
                loss: mean.loss + share * (part.loss - mean.loss),
                gradient: (part.gradient - mean.gradient.clone()) * share + mean.gradient,
            },
        });
    }
    mean.filter(|_| seen > 0).ok_or_else(no_samples)
}

pub(crate) fn no_samples() -> Error {
    Error::Data("the batches hold no sample".into())
}
