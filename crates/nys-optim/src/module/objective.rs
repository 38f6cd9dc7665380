//! [`Objective`] for a module.

use std::cell::Cell;
use std::rc::Rc;

use burn::module::Module;
use burn::tensor::Tensor;
use nys_core::{Curvature, Result, Seed};

use super::differences::DifferenceCurvature;
use super::evaluator::{Call, Evaluator};
use super::layout::Leaves;
use super::parts::{Part, PartSource};
use super::statistics::Statistics;
use crate::whole_model::finite::check_finite;
use crate::whole_model::objective::{Evaluation, Objective, Pass, Sample, mean, no_samples};
use crate::whole_model::penalised::MayDrop;
use crate::whole_model::stream::{Draws, Randomness};

/// Only `gradient` and `gradient_change` are training passes, which move running statistics.
pub(crate) struct ModuleObjective<'a, M, B> {
    evaluator: Rc<Evaluator<'a, M, B>>,
    data: PartSource<'a, B>,
    /// Whether Burn's `Learner` has already run this step's training pass.
    trained: Cell<bool>,
    /// The gradient that it found there, until it is used.
    known: Cell<Option<Evaluation>>,
    /// The full gradients so far, if they keep their dropout.
    full_passes: Cell<Option<u64>>,
}

impl<'a, M: Module, B: Clone> ModuleObjective<'a, M, B> {
    pub fn new(evaluator: Evaluator<'a, M, B>, data: PartSource<'a, B>) -> Self {
        Self {
            evaluator: Rc::new(evaluator),
            data,
            trained: Cell::new(false),
            known: Cell::new(None),
            full_passes: Cell::new(None),
        }
    }

    pub fn randomness(&self) -> Randomness {
        self.evaluator.randomness()
    }

    /// Gives every full gradient new dropout masks, for a method that learns from those alone.
    pub fn learn_from_full_gradients(&self, weights: &Tensor<1>) -> Result<()> {
        let parts = self.data.take(1, Seed::new(0))?;
        let draws = self.evaluator.measure_draws(weights, parts.first().ok_or_else(no_samples)?)?;
        self.full_passes.set((draws == Draws::Dropout).then_some(0));
        Ok(())
    }

    /// Notes that Burn's `Learner` has already run this step's training pass.
    pub fn trained_elsewhere(&self, evaluation: Option<Evaluation>) {
        self.trained.set(true);
        self.known.set(evaluation);
    }

    /// Sets the running statistics to the whole data set's at `weights`. A method that takes few steps would
    /// leave them far behind, if each moved them once.
    pub fn settle_statistics(&self, weights: &Tensor<1>, seed: Seed) -> Result<()> {
        if !self.evaluator.layout.signature.trainable.contains(&false) {
            return Ok(());
        }
        let model = self.evaluator.model();
        let (start, mut settled) = (Statistics::of(&model), Statistics::default());
        let parts = self.data.take(usize::MAX, seed)?;
        let samples: usize = parts.iter().map(|part| part.samples).sum();
        for (index, part) in (0..).zip(&parts) {
            let pass = || -> Result<Statistics> {
                let (loss, passed) = self.evaluator.forward(
                    weights,
                    part,
                    Call::Compare(seed.child(index)),
                    Leaves::Constant,
                )?;
                loss.value()?;
                let statistics = Statistics::of(&passed);
                self.evaluator.adopt(passed);
                Ok(statistics)
            };
            let (once, twice) = (pass()?, pass()?);
            settled.add_move(&start, start.limit(&once, &twice)?, part.samples as f64 / samples as f64);
            self.evaluator.adopt(model.clone());
        }
        self.evaluator.adopt(settled.write(&model));
        Ok(())
    }

    /// The model with `weights`, and the running statistics that training left.
    pub fn finish(&self, weights: &Tensor<1>) -> M {
        self.evaluator.layout.write(self.evaluator.model(), weights, Leaves::Kept)
    }

    fn evaluate(
        &self,
        weights: &Tensor<1>,
        parts: &[Part<B>],
        seed: Seed,
        training: bool,
    ) -> Result<Evaluation> {
        let call = if training { Call::Train } else { Call::Compare };
        mean((0..).zip(parts).map(|(index, part)| {
            let (evaluation, model) = self.evaluator.evaluate(weights, part, call(seed.child(index)))?;
            if training && !self.trained.get() {
                self.evaluator.adopt(model);
            }
            Ok((evaluation, part.samples))
        }))
    }
}

impl<M: Module, B: Clone> MayDrop for ModuleObjective<'_, M, B> {
    fn with_dropout(&self, weights: &Tensor<1>, masks: Seed) -> Result<Option<(Evaluation, f64)>> {
        if self.randomness().draws != Some(Draws::Dropout) {
            return Ok(None);
        }
        let (mut calls, mut variance) = (0, 0.0);
        let mut new_masks = || {
            calls += 1;
            Call::Train(masks.child(calls))
        };
        // Each part runs twice, and the two losses' difference shows how much they vary.
        let mut evaluate = |part: &Part<B>| -> Result<(Evaluation, usize)> {
            let found = self.evaluator.evaluate(weights, part, new_masks())?.0;
            let again = self.evaluator.forward(weights, part, new_masks(), Leaves::Constant)?.0.value()?;
            let share = part.samples as f64 / self.data.samples as f64;
            variance += (share * (found.loss - again)).powi(2) / 2.0;
            Ok((found, part.samples))
        };
        let found = mean(self.batches(masks).map(|item| {
            let (parts, samples) = item?;
            Ok((mean(parts.iter().map(&mut evaluate))?, samples))
        }))?;
        Ok(Some((found, variance.sqrt())))
    }
}

impl<M: Module, B: Clone> Objective for ModuleObjective<'_, M, B> {
    type Batch = Vec<Part<B>>;

    fn samples(&self) -> usize {
        self.data.samples
    }

    fn batches(&self, seed: Seed) -> Pass<'_, Self::Batch> {
        (self.data.pass)(seed)
    }

    fn gradient(&self, weights: &Tensor<1>, batch: &Self::Batch, seed: Seed) -> Result<Evaluation> {
        self.known.take().map_or_else(|| self.evaluate(weights, batch, seed, true), Ok)
    }

    fn loss(&self, weights: &Tensor<1>, batch: &Self::Batch, seed: Seed) -> Result<f64> {
        let samples: usize = batch.iter().map(|part| part.samples).sum();
        let share = |(index, part): (u64, &Part<B>)| {
            let (loss, _) =
                self.evaluator.forward(weights, part, Call::Compare(seed.child(index)), Leaves::Constant)?;
            Ok(loss.value()? * part.samples as f64 / samples as f64)
        };
        (0..).zip(batch).map(share).sum()
    }

    fn gradient_change(
        &self,
        weights: &Tensor<1>,
        snapshot: &Tensor<1>,
        batch: &Self::Batch,
        seed: Seed,
    ) -> Result<Evaluation> {
        let before = self.evaluate(snapshot, batch, seed, false)?.gradient;
        let now = self.evaluate(weights, batch, seed, true)?;
        let gradient = now.gradient - before;
        check_finite(&gradient, "gradient")?;
        Ok(Evaluation { gradient, ..now })
    }

    fn full_gradient(&self, weights: &Tensor<1>, seed: Seed) -> Result<Evaluation> {
        let pass = self.full_passes.get();
        self.full_passes.set(pass.map(|pass| pass + 1));
        // Parts are numbered as in `DifferenceCurvature`, so that the whole curvature has the same noise.
        let call = |index: u64| match pass {
            Some(pass) => Call::Train(seed.child(index).child(pass)),
            None => Call::Compare(seed.child(index)),
        };
        mean((0..).zip(self.batches(seed)).map(|(index, item)| {
            let (parts, samples) = item?;
            let each = parts
                .iter()
                .map(|part| Ok((self.evaluator.evaluate(weights, part, call(index))?.0, part.samples)));
            Ok((mean(each)?, samples))
        }))
    }

    fn curvature<'b>(
        &'b self,
        weights: &Tensor<1>,
        sample: Sample<'b, Self::Batch>,
        seed: Seed,
    ) -> Result<Box<dyn Curvature + 'b>> {
        let parts = match sample {
            Sample::All => self.data.take(usize::MAX, seed)?,
            Sample::Random(samples) => self.data.sample(samples, seed)?,
            Sample::Batch(parts) => parts.clone(),
        };
        Ok(Box::new(DifferenceCurvature::new(self.evaluator.clone(), weights.clone(), parts, seed)?))
    }
}
