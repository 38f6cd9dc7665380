//! Curvature products by central differences: Burn's autodiff is first-order only.

use std::rc::Rc;

use burn::module::Module;
use burn::tensor::Tensor;
use nys_core::internal::products::dot;
use nys_core::{Curvature, Error, Result, Seed, Space};

use super::batches::Part;
use super::evaluator::Evaluator;
use super::layout::Leaves;
use crate::whole_model::finite::{check_finite, finite, unless_overflow};
use crate::whole_model::objective::no_samples;

/// Each trial step of the calibration is this much shorter than the last.
const SHRINK: f64 = 4.0;
const TRIALS: usize = 9;
/// The first step, in units of the cube root of epsilon, which balances a central difference's two errors.
const FIRST_STEP: f64 = 2.0;
/// A step is short enough when its error is within this many times the least that such a difference can have.
const ERROR_MARGIN: f64 = 8.0;
/// Once the error has been below this, a rise means that rounding has taken over.
const USABLE_ERROR: f64 = 0.1;
/// Two equal calls may differ by this many epsilons: sums on a GPU may run in another order each time.
const REORDERING: f64 = 64.0;

/// The Hessian or the Gauss-Newton matrix of a module, averaged over parts by their samples.
pub(crate) struct DifferenceCurvature<'a, M, B> {
    evaluator: Rc<Evaluator<'a, M, B>>,
    /// `[dim]`.
    weights: Tensor<1>,
    parts: Vec<Part<B>>,
    seed: Seed,
    gauss_newton: bool,
    /// The distance from the weights to each side of a difference.
    step: f64,
}

impl<'a, M: Module, B> DifferenceCurvature<'a, M, B> {
    pub fn new(
        evaluator: Rc<Evaluator<'a, M, B>>,
        weights: Tensor<1>,
        parts: Vec<Part<B>>,
        seed: Seed,
    ) -> Result<Self> {
        let first = parts.first().ok_or_else(no_samples)?;
        let epsilon = evaluator.layout.space.epsilon();
        let (found, _) = evaluator.evaluate(&weights, first, seed.child(0))?;
        let (again, _) = evaluator.forward(&weights, first, seed.child(0), Leaves::Constant)?;
        let second = again.value()?;
        if (found.loss - second).abs() > REORDERING * epsilon * found.loss.abs() {
            return Err(Error::NotDeterministic { first: found.loss, second });
        }
        let gauss_newton = again.into_parts()?.1.is_some();
        let squared_norm = finite(dot(&weights, &weights)?, "model")?;
        let step = FIRST_STEP * epsilon.cbrt() * (1.0 + squared_norm).powf(0.25);
        let mut products = Self { evaluator, weights, parts, seed, gauss_newton, step };
        products.calibrate(found.gradient)?;
        Ok(products)
    }

    /// Shortens the step until a shorter one gives the same difference, or rounding takes over.
    /// The test runs along the gradient, where the loss tends to bend most.
    fn calibrate(&mut self, gradient: Tensor<1>) -> Result<()> {
        let Some(length) = length(&gradient, "gradient")? else { return Ok(()) };
        let enough = ERROR_MARGIN * self.evaluator.layout.space.epsilon().powf(2.0 / 3.0);
        let (mut step, mut least) = (self.step, f64::INFINITY);
        let mut long = self.difference(0, &gradient, step / length)?;
        for _ in 0..TRIALS {
            let short = self.difference(0, &gradient, step / SHRINK / length)?;
            let change = long - short.clone();
            let error =
                finite(dot(&change, &change)?, "curvature product")?.sqrt() / dot(&short, &short)?.sqrt();
            if error < least {
                (self.step, least) = (step, error);
            } else if least < USABLE_ERROR || !error.is_finite() {
                break;
            }
            if least <= enough {
                break;
            }
            (long, step) = (short, step / SHRINK);
        }
        Ok(())
    }

    /// The derivative along `direction` of a part's gradient or, for Gauss-Newton, of its outputs. The `step`
    /// is shortened while it leaves the loss's domain.
    fn difference(&self, index: usize, direction: &Tensor<1>, mut step: f64) -> Result<Tensor<1>> {
        for _ in 0..TRIALS {
            if let Some(found) = unless_overflow(self.central_difference(index, direction, step))? {
                return Ok(found);
            }
            step /= SHRINK;
        }
        self.central_difference(index, direction, step)
    }

    fn central_difference(&self, index: usize, direction: &Tensor<1>, step: f64) -> Result<Tensor<1>> {
        let (part, seed) = (&self.parts[index], self.seed.child(index as u64));
        let response = |step: f64| -> Result<Tensor<1>> {
            let weights = direction.clone() * step + self.weights.clone();
            if !self.gauss_newton {
                return Ok(self.evaluator.evaluate(&weights, part, seed)?.0.gradient);
            }
            let (loss, _) = self.evaluator.forward(&weights, part, seed, Leaves::Constant)?;
            loss.value()?;
            Ok(loss.into_parts()?.1.ok_or_else(changed_kind)?.outputs.inner().reshape([-1]))
        };
        let (ahead, behind) = (response(step)?, response(-step)?);
        if ahead.dims() != behind.dims() {
            return Err(changed_kind());
        }
        Ok((ahead - behind) / (2.0 * step))
    }

    fn part_product(&self, index: usize, vector: &Tensor<1>, length: f64) -> Result<Tensor<1>> {
        let change = self.difference(index, vector, self.step / length)?;
        if !self.gauss_newton {
            return Ok(change);
        }
        let seed = self.seed.child(index as u64);
        let (loss, model) =
            self.evaluator.forward(&self.weights, &self.parts[index], seed, Leaves::Tracked)?;
        loss.value()?;
        let head = loss.into_parts()?.1.filter(|head| [head.outputs.shape().num_elements()] == change.dims());
        let head = head.ok_or_else(changed_kind)?;
        let weighted = head.hessian_times(change.reshape(head.outputs.dims()))?;
        self.evaluator.layout.backward(&model, (head.outputs * weighted).sum())
    }

    fn product(&self, vector: Tensor<1>) -> Result<Tensor<1>> {
        let Some(length) = length(&vector, "vector")? else { return Ok(self.space().zeros()) };
        let samples: usize = self.parts.iter().map(|part| part.samples).sum();
        let share = |index: usize| {
            Ok(self.part_product(index, &vector, length)?
                * (self.parts[index].samples as f64 / samples as f64))
        };
        let sum =
            (1..self.parts.len()).try_fold(share(0)?, |sum, index| Ok::<_, Error>(sum + share(index)?))?;
        check_finite(&sum, "curvature product")?;
        Ok(sum)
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
        let rows = block.inner().iter_dim(0).map(|row| Ok(self.product(row.reshape([-1]))?.reshape([1, -1])));
        Ok(Tensor::cat(rows.collect::<Result<_>>()?, 0))
    }
}

/// A vector's length, or `None` if it is zero.
fn length(vector: &Tensor<1>, what: &'static str) -> Result<Option<f64>> {
    Ok(Some(finite(dot(vector, vector)?, what)?.sqrt()).filter(|&length| length > 0.0))
}

fn changed_kind() -> Error {
    Error::Mismatch(
        "the closure's outputs change shape or kind between calls: return one kind of `Loss`".into(),
    )
}
