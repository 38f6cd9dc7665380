//! Calling the user's closure at any weights, without side effects.

use std::cell::{Cell, RefCell};

use burn::module::Module;
use burn::optim::GradientsParams;
use burn::tensor::{DType, Device, Distribution, Tensor};
use nys_core::internal::host::to_host;
use nys_core::{Error, Result, Seed};

use super::batches::Part;
use super::isolate::isolated;
use super::layout::{Layout, Leaves};
use super::loss::Loss;
use crate::whole_model::objective::Evaluation;

type Closure<'a, M, B> = Box<dyn FnMut(&M, &B) -> Loss + 'a>;

/// A model and its loss closure.
///
/// Each call runs on a copy with its own BatchNorm statistics, and under a device seed that the
/// caller picks, so that two calls can share their dropout masks.
pub(crate) struct Evaluator<'a, M, B> {
    pub layout: Layout,
    model: RefCell<M>,
    closure: RefCell<Closure<'a, M, B>>,
    salt: u64,
    /// Where the user's random stream goes on afterwards. Burn cannot save a stream, so a seed is
    /// drawn from it before the first call.
    resume: Cell<Option<Seed>>,
    seeded: RefCell<Vec<Device>>,
}

impl<'a, M: Module, B> Evaluator<'a, M, B> {
    pub fn new(
        model: M,
        layout: Layout,
        salt: Option<u64>,
        closure: impl FnMut(&M, &B) -> Loss + 'a,
    ) -> Result<Self> {
        let salt = salt.map_or_else(|| draw(layout.space.device()).map(Seed::value), Ok)?;
        let (model, closure) = (RefCell::new(model), RefCell::new(Box::new(closure) as Closure<M, B>));
        Ok(Self { layout, model, closure, salt, resume: Cell::new(None), seeded: RefCell::default() })
    }

    pub fn salt(&self) -> u64 {
        self.salt
    }

    /// The loss of `part` at `weights`, and the copy of the model that it ran on.
    pub fn forward(
        &self,
        weights: &Tensor<1>,
        part: &Part<B>,
        seed: Seed,
        leaves: Leaves,
    ) -> Result<(Loss, M)> {
        let home = self.layout.space.device();
        let device = part.device.as_ref().unwrap_or(home);
        let mut model = isolated(&*self.model.borrow());
        if device != home {
            model = model.fork(&device.clone().autodiff());
        }
        let model = self.layout.write(model, &weights.clone().to_device(device), leaves);

        if self.resume.get().is_none() {
            self.resume.set(Some(draw(home)?));
        }
        if !self.seeded.borrow().contains(device) {
            self.seeded.borrow_mut().push(device.clone());
        }
        device.seed(seed.child(self.salt).value());
        let loss = self.closure.borrow_mut()(&model, &part.batch);
        Ok((loss, model))
    }

    /// The loss and gradient of `part` at `weights`, and the copy of the model that it ran on.
    pub fn evaluate(&self, weights: &Tensor<1>, part: &Part<B>, seed: Seed) -> Result<(Evaluation, M)> {
        let (loss, model) = self.forward(weights, part, seed, Leaves::Tracked)?;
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

impl<M, B> Evaluator<'_, M, B> {
    /// Hands the devices' random streams back to the user.
    pub fn release(&self) {
        if let Some(resume) = self.resume.take() {
            (0..)
                .zip(self.seeded.take())
                .for_each(|(index, device)| device.seed(resume.child(index).value()));
        }
    }
}

impl<M, B> Drop for Evaluator<'_, M, B> {
    fn drop(&mut self) {
        self.release();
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

/// A seed from the device's random stream.
fn draw(device: &Device) -> Result<Seed> {
    let numbers = to_host(Tensor::<1>::random([4], Distribution::Default, (device, DType::F32)))?;
    Ok(numbers.iter().fold(Seed::new(0), |seed, number| seed.child(number.to_bits())))
}
