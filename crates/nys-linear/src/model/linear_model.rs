//! A fitted model.

use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::sync::OnceLock;

use crate::data::columns::Columns;
use crate::data::dataset::Dataset;
use crate::data::encoding::Encoding;
use crate::data::features::matrix::Features;
use crate::data::features::sweep::Rows;
use crate::error::{Error, Result};
use crate::kernel::categories::Categories;
use crate::kernel::landmarks::Landmarks;
use crate::loss::LinearLoss;
use crate::math::vectors::inner;
use crate::model::file::Contents;

/// Rows are scored in runs of about this many scores, so that memory does not grow as rows times classes.
const SCORES_AT_ONCE: usize = 1 << 20;

/// What a model gives for each row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Prediction {
    /// The class, or for regression the value.
    Labels,
    /// One score, or for softmax one for each class.
    Scores,
    /// One probability for each class.
    Probabilities,
}

/// A fitted linear or kernel model, in the data's own scale.
///
/// It scores features of any width: columns that it has no weight for are ignored, and missing ones
/// count as zero.
///
/// ```
/// use nys_linear::{Dataset, Features, LinearModelConfig, LinearModel};
///
/// let data = Dataset::new(Features::dense(vec![-1.0, 2.0], 1)?, vec![3.0, 7.0])?;
/// let model = LinearModelConfig::new().fit(&data, &Default::default())?.model;
/// # let path = std::env::temp_dir().join(format!("nys-model-{}", std::process::id()));
/// model.save(&path)?;
/// assert_eq!(LinearModel::load(&path)?.predict(&Features::dense(vec![5.0], 1)?)?, [7.0]);
/// # std::fs::remove_file(path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
pub struct LinearModel {
    pub(crate) contents: Contents,
    /// A weight for every column, once that has been asked for.
    all_weights: OnceLock<Vec<f64>>,
}

type Scorer<'a> = Box<dyn Fn(Range<usize>) -> Result<Vec<f64>> + 'a>;

impl PartialEq for LinearModel {
    fn eq(&self, other: &Self) -> bool {
        self.contents == other.contents
    }
}

impl LinearModel {
    pub(crate) fn new(contents: Contents) -> Self {
        Self { contents, all_weights: OnceLock::new() }
    }

    /// Scores for each sample: one, or for softmax one for each class, by rising label.
    pub fn outputs(&self) -> usize {
        self.contents.intercepts.len()
    }

    /// The training data's columns. A kernel model has one for each training row, or for each landmark.
    pub fn columns(&self) -> usize {
        self.contents.columns.total
    }

    /// Whether it was fitted on a kernel.
    pub fn is_kernel(&self) -> bool {
        self.contents.kernel.is_some()
    }

    /// Its kernel's width, if it has one.
    pub fn rbf_gamma(&self) -> Option<f64> {
        Some(self.contents.kernel.as_ref()?.gamma)
    }

    /// The number of its kernel's landmarks, if it was fitted on those.
    pub fn landmarks(&self) -> Option<usize> {
        self.contents
            .kernel
            .as_ref()
            .filter(|kernel| kernel.ridge.is_some())
            .map(|kernel| kernel.centres.len())
    }

    /// The labels that it predicts, rising; none for regression. A model fitted with positive labels has -1 and
    /// +1.
    pub fn classes(&self) -> &[f64] {
        self.contents.labels.classes()
    }

    /// For a model of a CSV file: the name of the column that it predicts.
    pub fn target_name(&self) -> Option<&str> {
        Some(&self.contents.table.as_ref()?.target)
    }

    /// For a model of a CSV file: the [`classes`](Self::classes) as the CSV file writes them.
    pub fn class_names(&self) -> Option<Vec<String>> {
        Some(self.contents.table.as_ref()?.class_names(&self.contents.labels))
    }

    /// For a model of a CSV file, without a kernel: the name of each of its [`columns`](Self::columns). An indicator's
    /// is `column=category`.
    pub fn feature_names(&self) -> Option<Vec<String>> {
        Some(self.contents.table.as_ref().filter(|_| !self.is_kernel())?.feature_names())
    }

    pub(crate) fn encoding(&self) -> Result<&Encoding> {
        self.contents.table.as_ref().ok_or_else(|| Error::Data("the model was not fitted on a table".into()))
    }

    /// Row-major `[outputs, columns]`. With hashed features, [`weights_of`](Self::weights_of) takes less memory.
    pub fn weights(&self) -> &[f64] {
        if self.contents.columns.count() == self.columns() {
            return &self.contents.weights;
        }
        self.all_weights.get_or_init(|| {
            let mut all = vec![0.0; self.outputs() * self.columns()];
            for (output, weights) in all.chunks_mut(self.columns()).enumerate() {
                self.weights_of(output).for_each(|(column, weight)| weights[column] = weight);
            }
            all
        })
    }

    /// The weights of one output that are not zero, each after its column. There are none past the last output.
    pub fn weights_of(&self, output: usize) -> impl Iterator<Item = (usize, f64)> {
        let weights = self.held_weights().nth(output).unwrap_or_default().iter().copied();
        self.contents.columns.iter().zip(weights).filter(|&(_, weight)| weight != 0.0)
    }

    /// Each output's weights for the columns in use.
    fn held_weights(&self) -> std::slice::Chunks<'_, f64> {
        self.contents.weights.chunks(self.contents.columns.count())
    }

    /// One for each output; zeros if none was fitted.
    pub fn intercepts(&self) -> &[f64] {
        &self.contents.intercepts
    }

    pub(crate) fn zero_based(&self) -> Option<bool> {
        self.contents.zero_based
    }

    /// Row-major `[rows, outputs]`.
    pub fn scores(&self, features: &Features) -> Result<Vec<f64>> {
        self.all(features, Prediction::Scores)
    }

    /// Each row's label or value. A model fitted with positive labels gives +1 or -1.
    pub fn predict(&self, features: &Features) -> Result<Vec<f64>> {
        self.all(features, Prediction::Labels)
    }

    /// Row-major `[rows, classes]`, in the order of [`classes`](Self::classes). Fails unless the loss is
    /// logistic or softmax: the others' scores are no probabilities.
    pub fn probabilities(&self, features: &Features) -> Result<Vec<f64>> {
        self.all(features, Prediction::Probabilities)
    }

    fn all(&self, features: &Features, kind: Prediction) -> Result<Vec<f64>> {
        let mut all = Vec::new();
        self.for_each_prediction(features, kind, |values| {
            all.extend(values);
            ControlFlow::Continue(())
        })?;
        Ok(all)
    }

    /// Gives `each` the values of one row after another, until it breaks. It holds those of few rows at a time.
    pub fn for_each_prediction(
        &self,
        features: &Features,
        kind: Prediction,
        mut each: impl FnMut(&[f64]) -> ControlFlow<()>,
    ) -> Result<()> {
        let Contents { loss, labels, .. } = &self.contents;
        if kind == Prediction::Probabilities && !loss.is_cross_entropy() {
            return Err(Error::NoProbabilities(*loss));
        }
        let mut slopes = vec![0.0; self.classes().len()];
        self.for_each_row(features, &mut |_, scores| match kind {
            Prediction::Labels => each(&[labels.label(labels.decide(scores))]),
            Prediction::Scores => each(scores),
            Prediction::Probabilities => {
                let mut pair = [0.0, scores[0]];
                let scores = if scores.len() == 1 { &mut pair[..] } else { scores };
                // This leaves the classes' chances in the scores.
                LinearLoss::Softmax.evaluate(scores, 0.0, &mut slopes);
                each(scores)
            }
        })
    }

    /// Gives `each` every row with its scores, until it breaks.
    fn for_each_row(
        &self,
        features: &Features,
        each: &mut dyn FnMut(usize, &mut [f64]) -> ControlFlow<()>,
    ) -> Result<()> {
        let (outputs, score) = (self.outputs(), self.scorer(features)?);
        let is_whole_kernel = self.is_kernel() && self.landmarks().is_none();
        let run = if is_whole_kernel { features.rows() } else { (SCORES_AT_ONCE / outputs).max(1) };
        for first in (0..features.rows()).step_by(run) {
            for (row, scores) in
                (first..).zip(score(first..features.rows().min(first + run))?.chunks_mut(outputs))
            {
                scores.iter_mut().zip(self.intercepts()).for_each(|(score, intercept)| *score += intercept);
                if !scores.iter().all(|score| score.is_finite()) {
                    return Err(Error::Data(format!("the score of row {row} overflows")));
                }
                if each(row, scores).is_break() {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// What scores a run of the rows of `features`, without the intercepts. A whole kernel takes all rows as one run.
    fn scorer<'a>(&'a self, features: &'a Features) -> Result<Scorer<'a>> {
        let outputs = self.outputs();
        let of_table = self.contents.table.as_ref().zip(self.contents.kernel.as_ref());
        let categories = of_table
            .map(|(table, kernel)| Categories::new(table, kernel.gamma, &kernel.centres))
            .unwrap_or_default();
        Ok(match &self.contents.kernel {
            Some(kernel) if kernel.ridge.is_some() => {
                let (landmarks, features) =
                    (Landmarks::of(kernel.clone()).with_categories(categories), features.on_host()?);
                Box::new(move |rows| Ok(landmarks.scores(&features, rows, &self.contents.weights)))
            }
            Some(kernel) => Box::new(move |_| {
                let mut scores = vec![0.0; features.rows() * outputs];
                kernel.visit(features, &categories, |row, centre, closeness| {
                    for (score, weights) in scores[row * outputs..].iter_mut().zip(self.held_weights()) {
                        *score += closeness * weights[centre];
                    }
                })?;
                Ok(scores)
            }),
            None => {
                let (features, theirs) = Columns::compact(features);
                let places: Vec<Option<usize>> =
                    theirs.iter().map(|column| self.contents.columns.place(column)).collect();
                let mut vectors = Vec::with_capacity(outputs * places.len());
                for weights in self.held_weights() {
                    vectors.extend(places.iter().map(|place| place.map_or(0.0, |place| weights[place])));
                }
                Box::new(move |rows| Ok(features.scores_of(Rows::Range(rows), &vectors)?))
            }
        })
    }

    /// `mean(loss) + l2 / 2 * |weights|^2` on `data`, summed in f64. If the fit standardised its columns, each
    /// weight counts times its column's deviation, as it did there. On landmarks, the squared norm is the kernel's.
    pub fn objective(&self, data: &Dataset, l2: f64) -> Result<f64> {
        let Contents { loss, labels, weights, .. } = &self.contents;
        let (targets, mut slopes) = (labels.targets(data.labels(), *loss)?, vec![0.0; self.outputs()]);
        let mean = self.mean(data, |row, scores| loss.evaluate(scores, targets[row], &mut slopes))?;
        if let Some(kernel) = self.contents.kernel.as_ref().filter(|kernel| kernel.ridge.is_some()) {
            let gram = Landmarks::of(kernel.clone()).gram(kernel.gamma);
            let norm = |weights: &[f64]| {
                weights
                    .iter()
                    .enumerate()
                    .map(|(at, weight)| weight * inner(gram.col_as_slice(at), weights))
                    .sum::<f64>()
            };
            return Ok(mean + 0.5 * l2 * self.held_weights().map(norm).sum::<f64>());
        }
        let mut penalised = weights.clone();
        if let Some(deviations) = &self.contents.deviations {
            penalised
                .iter_mut()
                .zip(deviations.iter().cycle())
                .for_each(|(weight, deviation)| *weight *= deviation);
        }
        Ok(mean + 0.5 * l2 * inner(&penalised, &penalised))
    }

    /// The share of `data` that is misclassified or, for regression, the mean squared error. A row with one of
    /// the [`unseen_labels`](Self::unseen_labels) is misclassified.
    pub fn error(&self, data: &Dataset) -> Result<f64> {
        let Contents { loss, labels, .. } = &self.contents;
        self.mean(data, |row, scores| {
            labels.target(data.labels()[row], *loss).map_or(1.0, |target| labels.error(scores, target))
        })
    }

    /// The labels of `data` that no training row had, rising.
    pub fn unseen_labels(&self, data: &Dataset) -> Vec<f64> {
        let is_unseen = |label: &f64| self.contents.labels.target(*label, self.contents.loss).is_none();
        let mut unseen: Vec<f64> = data.labels().iter().copied().filter(is_unseen).collect();
        unseen.sort_by(f64::total_cmp);
        unseen.dedup();
        unseen
    }

    /// Writes the model as JSON, at full precision. A file is replaced whole or not at all; a symbolic link, a
    /// pipe or a device is written through.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        self.contents.save(path.as_ref())
    }

    /// Reads a model that this release or an earlier one saved.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Contents::load(path.as_ref()).map(Self::new)
    }

    /// The weighted mean of what `each` makes of a row and its scores.
    pub(crate) fn mean(&self, data: &Dataset, mut each: impl FnMut(usize, &mut [f64]) -> f64) -> Result<f64> {
        let mut total = 0.0;
        self.for_each_row(data.features(), &mut |row, scores| {
            total += data.sample_weight(row) * each(row, scores);
            ControlFlow::Continue(())
        })?;
        Ok(total / data.labels().len() as f64)
    }
}
