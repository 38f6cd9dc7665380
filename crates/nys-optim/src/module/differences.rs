//! Curvature products by differences: Burn's autodiff is first-order only.
//!
//! What is differenced is a part's *response*: its gradient for the Hessian, and its outputs for Gauss-Newton.

use std::rc::Rc;

use burn::module::Module;
use burn::tensor::Tensor;
use nys_core::internal::products::dot;
use nys_core::{Curvature, Error, Result, Seed, Space};

use super::calibration::{Calibration, MOST_SHORTENINGS, STRIDE, calibrate, relative_error};
use super::evaluator::{Call, Evaluator};
use super::layout::Leaves;
use super::loss::OutputLoss;
use super::parts::Part;
use crate::whole_model::finite::{check_finite, finite, unless_overflow};
use crate::whole_model::objective::no_samples;

/// The first step, in units of the cube root of epsilon, which balances a central difference's two errors.
const FIRST_STEP: f64 = 2.0;
/// A step is good enough when its error is within this many times the least that such a difference can have.
const ERROR_MARGIN: f64 = 8.0;
/// Trying one-sided products costs three of them, so it pays from this many vectors times parts.
const WORTH_TRYING: usize = 16;
/// They may have this many times the error of central ones. Half the distance doubles the share of rounding, and
/// one trial tells the error to about a factor of two.
const ONE_SIDED_MARGIN: f64 = 4.0;

/// The Hessian or the Gauss-Newton matrix of a module, averaged over parts by their samples.
pub(crate) struct DifferenceCurvature<'a, M, B> {
    evaluator: Rc<Evaluator<'a, M, B>>,
    /// `[dim]`.
    weights: Tensor<1>,
    parts: Vec<Part<B>>,
    seed: Seed,
    gauss_newton: bool,
    /// Its step is the distance from the weights to each side of a difference.
    calibration: Calibration,
    /// Whether one-sided products are exact enough, once that has been tried.
    one_sided: Option<bool>,
}

/// A vector, `[dim]`, that is not zero.
struct Direction {
    vector: Tensor<1>,
    length: f64,
}

impl Direction {
    fn new(vector: Tensor<1>, what: &'static str) -> Result<Option<Self>> {
        let length = finite(dot(&vector, &vector)?, what)?.sqrt();
        Ok((length > 0.0).then_some(Self { vector, length }))
    }
}

impl<'a, M: Module, B> DifferenceCurvature<'a, M, B> {
    pub fn new(
        evaluator: Rc<Evaluator<'a, M, B>>,
        weights: Tensor<1>,
        parts: Vec<Part<B>>,
        seed: Seed,
    ) -> Result<Self> {
        let first = parts.first().ok_or_else(no_samples)?;
        evaluator.measure_draws(&weights, first)?;
        let (loss, model) =
            evaluator.forward(&weights, first, Call::Compare(seed.child(0)), Leaves::Tracked)?;
        let gauss_newton = loss.has_outputs();
        let gradient = evaluator.layout.differentiate(&model, loss)?.gradient;
        drop(model);

        let epsilon = evaluator.layout.space.epsilon();
        let squared_norm = finite(dot(&weights, &weights)?, "model")?;
        let step = FIRST_STEP * epsilon.cbrt() * (1.0 + squared_norm).powf(0.25);
        let enough = ERROR_MARGIN * epsilon.powf(2.0 / 3.0);
        let calibration = Calibration { step, error: enough };
        let mut products =
            Self { evaluator, weights, parts, seed, gauss_newton, calibration, one_sided: None };
        // The loss tends to bend most along the gradient.
        if let Some(gradient) = Direction::new(gradient, "gradient")? {
            products.calibration = calibrate(step, enough, |step| products.difference(0, &gradient, step))?;
        }
        Ok(products)
    }

    fn call(&self, index: usize) -> Call {
        Call::Compare(self.seed.child(index as u64))
    }

    /// The weights, moved by `step` along `direction`.
    fn moved(&self, direction: &Direction, step: f64) -> Tensor<1> {
        direction.vector.clone() * (step / direction.length) + self.weights.clone()
    }

    /// A Gauss-Newton loss's outputs at `weights`, and the copy of the model that they came from.
    fn outputs(&self, index: usize, weights: &Tensor<1>, leaves: Leaves) -> Result<(OutputLoss, M)> {
        let (loss, model) = self.evaluator.forward(weights, &self.parts[index], self.call(index), leaves)?;
        loss.value()?;
        Ok((loss.into_parts()?.1.ok_or_else(changed_kind)?, model))
    }

    fn response(&self, index: usize, weights: &Tensor<1>) -> Result<Tensor<1>> {
        if self.gauss_newton {
            return Ok(self.outputs(index, weights, Leaves::Constant)?.0.outputs.inner().reshape([-1]));
        }
        Ok(self.evaluator.evaluate(weights, &self.parts[index], self.call(index))?.0.gradient)
    }

    /// The derivative of a part's response along `direction`. The `step` is shortened while it leaves the
    /// loss's domain.
    fn difference(&self, index: usize, direction: &Direction, mut step: f64) -> Result<Tensor<1>> {
        let central = |step: f64| {
            let ahead = self.response(index, &self.moved(direction, step))?;
            let behind = self.response(index, &self.moved(direction, -step))?;
            if ahead.dims() != behind.dims() {
                return Err(changed_kind());
            }
            Ok((ahead - behind) / (2.0 * step / direction.length))
        };
        for _ in 0..MOST_SHORTENINGS {
            if let Some(found) = unless_overflow(central(step))? {
                return Ok(found);
            }
            step /= STRIDE;
        }
        central(step)
    }

    /// The Gauss-Newton product, from the `change` of the outputs: the loss's Hessian is taken at `centre`, and
    /// the result flows back from the `tracked` outputs of `model`.
    fn pull_back(
        &self,
        change: Tensor<1>,
        centre: &OutputLoss,
        tracked: Tensor<2>,
        model: &M,
    ) -> Result<Tensor<1>> {
        if [tracked.shape().num_elements()] != change.dims() {
            return Err(changed_kind());
        }
        let weighted = centre.hessian_times(change.reshape(tracked.dims()))?;
        self.evaluator.layout.backward(model, (tracked * weighted).sum())
    }

    fn central_product(&self, index: usize, direction: &Direction) -> Result<Tensor<1>> {
        let change = self.difference(index, direction, self.calibration.step)?;
        if !self.gauss_newton {
            return Ok(change);
        }
        let (centre, model) = self.outputs(index, &self.weights, Leaves::Tracked)?;
        self.pull_back(change, &centre, centre.outputs.clone(), &model)
    }

    /// A Gauss-Newton product from one forward pass, where a central one takes three. The outputs at the
    /// `centre` serve every direction. Parts step to opposite sides in turn, so that their errors cancel.
    fn one_sided_product(
        &self,
        index: usize,
        direction: &Direction,
        centre: &OutputLoss,
    ) -> Result<Tensor<1>> {
        let step = if index.is_multiple_of(2) { self.calibration.step } else { -self.calibration.step };
        let moved = self.outputs(index, &self.moved(direction, step), Leaves::Tracked);
        let Some((moved, model)) = unless_overflow(moved)? else {
            return self.central_product(index, direction);
        };
        if moved.outputs.dims() != centre.outputs.dims() {
            return Err(changed_kind());
        }
        let change =
            (moved.outputs.clone().inner() - centre.outputs.clone().inner()) / (step / direction.length);
        self.pull_back(change.reshape([-1]), centre, moved.outputs, &model)
    }

    /// Whether one-sided products, averaged over the parts, stay near the error of central ones. They do
    /// where kinks, such as ReLU's, limit both.
    fn allows_one_sided(&mut self, directions: &[Option<Direction>]) -> Result<bool> {
        let parts = self.parts.len();
        if !self.gauss_newton || parts < 2 || directions.len() < 2 || parts * directions.len() < WORTH_TRYING
        {
            return Ok(false);
        }
        for direction in directions.iter().flatten() {
            if self.one_sided.is_some() {
                break;
            }
            let centre = self.outputs(0, &self.weights, Leaves::Constant)?.0;
            let found = self.one_sided_product(0, direction, &centre)?;
            let error = relative_error(&found, &self.central_product(0, direction)?)?;
            let allowed = ONE_SIDED_MARGIN * self.calibration.error * (parts as f64).sqrt();
            // A direction that moves no output tells nothing.
            self.one_sided = (!error.is_nan()).then_some(error <= allowed);
        }
        Ok(self.one_sided == Some(true))
    }
}

impl<M: Module, B> Curvature for DifferenceCurvature<'_, M, B> {
    fn space(&self) -> Space {
        self.evaluator.layout.space.clone()
    }

    fn apply(&mut self, block: Tensor<2>) -> Result<Tensor<2>> {
        self.evaluator.layout.space.check("block", &block)?;
        if block.dims()[0] == 0 {
            return Ok(block);
        }
        let directions = block.inner().iter_dim(0).map(|row| Direction::new(row.reshape([-1]), "vector"));
        let directions = directions.collect::<Result<Vec<_>>>()?;
        let one_sided = self.allows_one_sided(&directions)?;
        let samples: usize = self.parts.iter().map(|part| part.samples).sum();
        let mut sums: Vec<Option<Tensor<1>>> = vec![None; directions.len()];
        for (index, part) in self.parts.iter().enumerate() {
            let centre =
                one_sided.then(|| self.outputs(index, &self.weights, Leaves::Constant)).transpose()?;
            for (sum, direction) in sums.iter_mut().zip(&directions) {
                let Some(direction) = direction else { continue };
                let product = match &centre {
                    Some((centre, _)) => self.one_sided_product(index, direction, centre)?,
                    None => self.central_product(index, direction)?,
                };
                let share = product * (part.samples as f64 / samples as f64);
                *sum = Some(sum.take().into_iter().fold(share, |share, sum| sum + share));
            }
        }
        let rows = sums.into_iter().map(|sum| {
            let sum = sum.unwrap_or_else(|| self.space().zeros());
            check_finite(&sum, "curvature product").map(|()| sum.reshape([1, -1]))
        });
        Ok(Tensor::cat(rows.collect::<Result<_>>()?, 0))
    }
}

fn changed_kind() -> Error {
    Error::Mismatch(
        "the closure's outputs change shape or kind between calls: return one kind of `Loss`".into(),
    )
}
