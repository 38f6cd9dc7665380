//! What every solver minimises, in the data's own scale.

use std::cell::Cell;
use std::sync::Arc;

use crate::data::dataset::Dataset;
use crate::data::features::matrix::Features;
use crate::data::features::sweep::{RowRun, Rows, Sums, Sweep};
use crate::loss::LinearLoss;
use crate::math::vectors::{add_scaled, combined, inner};

/// A loss on data, without its penalty. Cloning it copies no data.
#[derive(Debug, Clone)]
pub(crate) struct Problem {
    /// Its features are in host memory.
    pub data: Dataset,
    /// What the loss compares each row's scores with.
    pub targets: Arc<Vec<f64>>,
    pub loss: LinearLoss,
    /// Scores for each row.
    pub outputs: usize,
    pub intercept: bool,
}

/// A model's weights, `[count, columns]`, and intercepts, `[count]`; or a gradient or a step in them.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct ModelWeights {
    pub weights: Vec<f64>,
    pub intercepts: Vec<f64>,
}

impl ModelWeights {
    pub fn inner(&self, other: &Self) -> f64 {
        inner(&self.weights, &other.weights) + inner(&self.intercepts, &other.intercepts)
    }

    pub fn add_scaled(&mut self, other: &Self, scale: f64) {
        add_scaled(&mut self.weights, &other.weights, scale);
        add_scaled(&mut self.intercepts, &other.intercepts, scale);
    }

    /// `self + scale * other`.
    pub fn plus(&self, other: &Self, scale: f64) -> Self {
        let mut sum = self.clone();
        sum.add_scaled(other, scale);
        sum
    }

    pub fn scaled(mut self, scale: f64) -> Self {
        self.weights.iter_mut().chain(&mut self.intercepts).for_each(|entry| *entry *= scale);
        self
    }

    /// This gradient of a loss, with that of the penalty at `model` added.
    pub fn penalised(&self, model: &Self, l2: f64) -> Self {
        Self { weights: combined(&self.weights, &model.weights, l2), intercepts: self.intercepts.clone() }
    }

    /// Takes the mean over the outputs out of each column. That changes no softmax, and lowers the penalty.
    pub fn centre_outputs(&mut self) {
        let outputs = self.intercepts.len();
        for values in [&mut self.weights, &mut self.intercepts].into_iter().filter(|_| outputs > 1) {
            let mut sums = vec![0.0; values.len() / outputs];
            values.chunks(sums.len()).for_each(|own| add_scaled(&mut sums, own, 1.0));
            values.chunks_mut(sums.len()).for_each(|own| add_scaled(own, &sums, -1.0 / outputs as f64));
        }
    }
}

/// A model, and what one pass over the data says of it. All of it holds for any penalty.
#[derive(Debug, Clone)]
pub(crate) struct Point {
    pub model: ModelWeights,
    /// `[rows, outputs]`.
    pub scores: Vec<f64>,
    /// The mean loss, and its gradient. Without an intercept, that part is zero.
    pub loss: f64,
    pub gradient: ModelWeights,
    /// Whether the pass ran in f32.
    pub is_rough: bool,
}

impl Point {
    pub fn objective(&self, l2: f64) -> f64 {
        self.loss + 0.5 * l2 * inner(&self.model.weights, &self.model.weights)
    }

    /// The objective's gradient.
    pub fn penalised_gradient(&self, l2: f64) -> ModelWeights {
        self.gradient.penalised(&self.model, l2)
    }
}

/// What a pass notes for each row.
pub(crate) enum Notes<'a> {
    Scores(&'a mut [f64]),
    /// What its Hessian is made of. An empty slice takes nothing.
    HessianTerms(&'a mut [f64]),
}

impl Problem {
    pub fn features(&self) -> &Features {
        self.data.features()
    }

    pub fn rows(&self) -> usize {
        self.targets.len()
    }

    pub fn columns(&self) -> usize {
        self.features().columns()
    }

    /// A row's weight in the mean loss.
    pub fn share(&self, row: usize) -> f64 {
        self.data.sample_weight(row) / self.rows() as f64
    }

    /// Rough nanoseconds of a pass.
    pub fn pass_cost(&self) -> f64 {
        (self.rows() * self.outputs) as f64 * self.features().row_cost().gradient
    }

    pub fn zeros(&self) -> ModelWeights {
        ModelWeights {
            weights: vec![0.0; self.outputs * self.columns()],
            intercepts: vec![0.0; self.outputs],
        }
    }

    /// The model without weights whose loss is zero, if there is one. It is the minimum at any penalty, and no
    /// solver could prove a gap that is a share of zero.
    pub fn constant_fit(&self) -> Option<ModelWeights> {
        let mut targets = (0..self.rows()).filter(|&row| self.share(row) > 0.0).map(|row| self.targets[row]);
        let first = targets.next()?;
        let fits = self.loss.is_quadratic()
            && (self.intercept || first == 0.0)
            && targets.all(|target| target == first);
        fits.then(|| ModelWeights { intercepts: vec![first], ..self.zeros() })
    }

    /// A mean loss below which every row is classified rightly, if larger weights can always lower this loss.
    pub fn separating_loss(&self) -> Option<f64> {
        let shares = (0..self.rows()).map(|row| self.share(row)).filter(|&share| share > 0.0);
        // A row's loss is at least ln 2 unless its own class has the highest chance.
        self.loss.is_cross_entropy().then(|| std::f64::consts::LN_2 * shares.fold(1.0, f64::min))
    }

    /// One pass over all the data.
    pub fn evaluate(&self, model: ModelWeights) -> nys_core::Result<Point> {
        self.evaluate_roughly(model, false)
    }

    /// One pass over all the data, in f32 if that is allowed and faster.
    pub fn evaluate_roughly(&self, model: ModelWeights, allows_f32: bool) -> nys_core::Result<Point> {
        let is_rough = allows_f32 && self.features().has_rough_passes();
        let mut scores = vec![0.0; self.rows() * self.outputs];
        let sums =
            self.sums(self.features(), &model, Rows::all(self.rows()), Notes::Scores(&mut scores), is_rough)?;
        let intercepts = if self.intercept { sums.coefficients } else { vec![0.0; self.outputs] };
        Ok(Point {
            model,
            scores,
            loss: sums.loss,
            gradient: ModelWeights { weights: sums.vectors, intercepts },
            is_rough,
        })
    }

    /// The loss of `rows` at the last `outputs` vectors of `model`, and the gradient there less that at any
    /// vectors before them. `features` are the data's own, on any device.
    pub fn sums(
        &self,
        features: &Features,
        model: &ModelWeights,
        rows: Rows,
        notes: Notes,
        allows_f32: bool,
    ) -> nys_core::Result<Sums> {
        let (keeps_scores, kept) = match notes {
            Notes::Scores(kept) => (true, kept),
            Notes::HessianTerms(kept) => (false, kept),
        };
        let (inputs, share) = (model.intercepts.len(), 1.0 / rows.len() as f64);
        let each = |run: RowRun| match model.intercepts[..] {
            [intercept] => self.visit_single(run, intercept, share, keeps_scores),
            _ => self.visit_several(run, &model.intercepts, share, keeps_scores),
        };
        let sweep = Sweep { rows, vectors: &model.weights, inputs, outputs: self.outputs, allows_f32 };
        features.sweep(&sweep, kept, &each)
    }

    /// One score for each row is the common case, and the one with the least else to do.
    fn visit_single(&self, run: RowRun, intercept: f64, share: f64, keeps_scores: bool) -> f64 {
        let (scores, mut total) = (Cell::from_mut(run.scores).as_slice_of_cells(), 0.0);
        let pair = |at: usize| (scores[at].get() + intercept, self.targets[run.rows[at]]);
        self.loss.at_single_scores(run.rows.len(), pair, |at, (loss, slope, second)| {
            let weight = share * self.data.sample_weight(run.rows[at]);
            total += weight * loss;
            run.coefficients[at] = weight * slope;
            scores[at].set(if keeps_scores { scores[at].get() + intercept } else { second });
        });
        total
    }

    fn visit_several(&self, run: RowRun, intercepts: &[f64], share: f64, keeps_scores: bool) -> f64 {
        let (inputs, outputs, mut total) = (intercepts.len(), self.outputs, 0.0);
        let mut copy = Vec::new();
        let each_row = run.scores.chunks_mut(inputs).zip(run.coefficients.chunks_mut(outputs));
        for (&row, (scores, slopes)) in run.rows.iter().zip(each_row) {
            scores.iter_mut().zip(intercepts).for_each(|(score, intercept)| *score += intercept);
            let (before, mut now) = scores.split_at_mut(inputs - outputs);
            let (target, weight) = (self.targets[row], share * self.data.sample_weight(row));
            if !before.is_empty() {
                self.loss.evaluate(before, target, slopes);
                before.copy_from_slice(slopes);
            }
            if keeps_scores {
                now[..].clone_into(&mut copy);
                now = &mut copy;
            }
            total += weight * self.loss.evaluate(now, target, slopes);
            slopes.iter_mut().zip(before).for_each(|(slope, before)| *slope -= *before);
            slopes.iter_mut().for_each(|slope| *slope *= weight);
        }
        total
    }

    /// Calls `each` with every row that has any weight, at these `scores`, `[rows, outputs]`.
    pub fn for_each_row(&self, scores: &[f64], mut each: impl FnMut(RowLoss)) {
        let share_of_one = 1.0 / self.rows() as f64;
        let mut give = |row: usize, loss: f64, slopes: &[f64], hessian_terms: &[f64]| {
            let share = share_of_one * self.data.sample_weight(row);
            if share > 0.0 {
                each(RowLoss { row, share, loss, slopes, hessian_terms });
            }
        };
        if self.outputs == 1 {
            let pair = |at: usize| (scores[at], self.targets[at]);
            let each = |at: usize, (loss, slope, second)| give(at, loss, &[slope], &[second]);
            return self.loss.at_single_scores(scores.len(), pair, each);
        }
        let (mut terms, mut slopes) = (vec![0.0; self.outputs], vec![0.0; self.outputs]);
        for (row, scores) in scores.chunks(self.outputs).enumerate() {
            terms.copy_from_slice(scores);
            let loss = self.loss.evaluate(&mut terms, self.targets[row], &mut slopes);
            give(row, loss, &slopes, &terms);
        }
    }
}

/// One row's loss, and its derivatives in the row's scores.
pub(crate) struct RowLoss<'a> {
    pub row: usize,
    /// Its weight in the mean, which the other fields leave out.
    pub share: f64,
    pub loss: f64,
    pub slopes: &'a [f64],
    /// As [`LinearLoss::evaluate`] leaves them.
    pub hessian_terms: &'a [f64],
}
