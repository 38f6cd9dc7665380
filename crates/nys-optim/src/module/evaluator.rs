//! Calling the user's closure at any weights, without side effects.

use std::cell::{Cell, RefCell};

use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::Tensor;
use nys_core::internal::products::dot;
use nys_core::{Error, Result, Seed};

use super::dropout::without_dropout;
use super::isolate::isolated;
use super::layout::{Layout, Leaves};
use super::loss::Loss;
use super::parts::Part;
use super::seeding::Seeder;
use crate::whole_model::objective::Evaluation;
use crate::whole_model::stream::{Draws, Randomness};

/// Two equal calls' losses may differ by this many epsilons: sums on a GPU may run in another order each time.
const REORDERING: f64 = 64.0;
/// Near a minimum, the gradient is mostly cancellation. So two equal calls' may differ by this share.
const GRADIENT_SLACK: f64 = 1e-2;

type Closure<'a, M, B> = Box<dyn FnMut(&M, &B) -> Loss + 'a>;

/// What a call of the closure is for. A loss that draws nothing is the same for both, and is never seeded.
#[derive(Clone, Copy)]
pub(crate) enum Call {
    /// To learn from, with dropout. The seed makes a resumed run exact. Other threads see no harm in it,
    /// provided that it is used only once.
    Train(Seed),
    /// To compare with other calls, so with dropout off. Noise that cannot be switched off gets the seed.
    Compare(Seed),
}

/// A model and its loss closure. Each call runs on a copy with its own BatchNorm statistics.
pub(crate) struct Evaluator<'a, M, B> {
    pub layout: Layout,
    model: RefCell<M>,
    closure: RefCell<Closure<'a, M, B>>,
    draws: Cell<Option<Draws>>,
    /// Whether `draws` was measured on this closure, and not on an earlier step's.
    measured: Cell<bool>,
    seeder: Seeder,
}

impl<'a, M: Module, B> Evaluator<'a, M, B> {
    pub fn new(
        model: M,
        layout: Layout,
        known: Randomness,
        closure: impl FnMut(&M, &B) -> Loss + 'a,
    ) -> Self {
        Self {
            layout,
            model: RefCell::new(model),
            closure: RefCell::new(Box::new(closure)),
            draws: Cell::new(known.draws),
            measured: Cell::new(false),
            seeder: Seeder::new(known.salt),
        }
    }

    pub fn randomness(&self) -> Randomness {
        Randomness { draws: self.draws.get(), salt: self.seeder.salt() }
    }

    /// Finds out what this closure draws, from the gentlest way that makes two calls agree.
    pub fn measure_draws(&self, weights: &Tensor<1>, part: &Part<B>) -> Result<Draws> {
        if let Some(draws) = self.draws.get().filter(|_| self.measured.get()) {
            return Ok(draws);
        }
        let mut losses = [0.0; 2];
        for draws in [Draws::Nothing, Draws::Dropout, Draws::OwnNoise] {
            let evaluate = || {
                let (loss, model) =
                    self.run(draws, weights, part, Call::Compare(Seed::new(0)), Leaves::Tracked)?;
                self.layout.differentiate(&model, loss)
            };
            let (first, second) = (evaluate()?, evaluate()?);
            losses = [first.loss, second.loss];
            if self.agree(first, second, draws)? {
                self.draws.set(Some(draws));
                self.measured.set(true);
                return Ok(draws);
            }
        }
        Err(Error::NotDeterministic { first: losses[0], second: losses[1] })
    }

    /// Dropout before a layer of zeros, as in a new LoRA adapter, shows in the gradient alone.
    fn agree(&self, first: Evaluation, second: Evaluation, draws: Draws) -> Result<bool> {
        let rounding = REORDERING * self.layout.space.epsilon() * first.loss.abs();
        let change = first.gradient.clone() - second.gradient;
        let slack = GRADIENT_SLACK.powi(2) * dot(&first.gradient, &first.gradient)?;
        let gradients_differ = draws == Draws::Nothing && dot(&change, &change)? > slack;
        Ok((first.loss - second.loss).abs() <= rounding && !gradients_differ)
    }

    /// The loss of `part` at `weights`, and the copy of the model that it ran on.
    pub fn forward(
        &self,
        weights: &Tensor<1>,
        part: &Part<B>,
        call: Call,
        leaves: Leaves,
    ) -> Result<(Loss, M)> {
        let draws = self.draws.get().map_or_else(|| self.measure_draws(weights, part), Ok)?;
        self.run(draws, weights, part, call, leaves)
    }

    fn run(
        &self,
        draws: Draws,
        weights: &Tensor<1>,
        part: &Part<B>,
        call: Call,
        leaves: Leaves,
    ) -> Result<(Loss, M)> {
        let home = self.layout.space.device();
        let device = part.device.as_ref().unwrap_or(home);
        let mut model = isolated(&*self.model.borrow());
        if device != home {
            model = model.fork(&device.clone().autodiff());
        }
        let model = self.layout.write(model, &weights.clone().to_device(device), leaves);
        let closure = |model: &M| self.closure.borrow_mut()(model, &part.batch);
        let loss = match (draws, call) {
            (Draws::Nothing, _) => closure(&model),
            // A clone shares the running statistics and the leaves.
            (Draws::Dropout, Call::Compare(_)) => closure(&without_dropout(model.clone())),
            (_, Call::Train(seed) | Call::Compare(seed)) => {
                self.seeder.under(device, seed, || closure(&model))?
            }
        };
        Ok((loss, model))
    }

    /// The loss and gradient of `part` at `weights`, and the copy of the model that it ran on.
    pub fn evaluate(&self, weights: &Tensor<1>, part: &Part<B>, call: Call) -> Result<(Evaluation, M)> {
        let (loss, model) = self.forward(weights, part, call, Leaves::Tracked)?;
        Ok((self.layout.differentiate(&model, loss)?, model))
    }

    /// Carries on from `model`, a copy that a call ran on: its running statistics are kept.
    pub fn adopt(&self, model: M) {
        self.model.replace(model);
    }

    pub fn model(&self) -> M {
        self.model.borrow().clone()
    }
}

impl Layout {
    /// The value of `loss`, and its gradient in the parameters of `model`.
    pub fn differentiate(&self, model: &impl Module, loss: Loss) -> Result<Evaluation> {
        let value = loss.value()?;
        Ok(Evaluation { loss: value, gradient: self.backward(model, loss.into_parts()?.0)? })
    }

    /// The gradient of `scalar` in the parameters of `model`, `[dim]`.
    pub fn backward(&self, model: &impl Module, scalar: Tensor<1>) -> Result<Tensor<1>> {
        let unused = Error::NoGradient(
            "the loss does not depend on the module that the closure is given: use that argument, \
             not a captured model, and do not detach the loss",
        );
        if !scalar.is_tracked() {
            return Err(unused);
        }
        self.gather(model, &mut GradientsParams::from_grads(scalar.backward(), model))?.ok_or(unused)
    }
}
