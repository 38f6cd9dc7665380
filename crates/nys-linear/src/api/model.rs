//! A fitted model.

use std::path::Path;
use std::sync::OnceLock;

use crate::api::dataset::Dataset;
use crate::api::error::{Error, Result};
use crate::files::model_file::Contents;
use crate::problem::columns::Columns;
use crate::problem::encoding::Encoding;
use crate::problem::features::matrix::Features;
use crate::problem::loss::LinearLoss;
use crate::problem::vectors::inner;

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
    contents: Contents,
    /// A weight for every column, once that has been asked for.
    all_weights: OnceLock<Vec<f64>>,
}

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

    /// The training data's columns. A kernel model has one for each training row.
    pub fn columns(&self) -> usize {
        self.contents.columns.total
    }

    /// Whether it was fitted on a kernel.
    pub fn is_kernel(&self) -> bool {
        self.contents.kernel.is_some()
    }

    /// The labels that it predicts, rising; none for regression. A model fitted with positive labels has -1 and
    /// +1.
    pub fn classes(&self) -> &[f64] {
        self.contents.labels.classes()
    }

    /// For a model of a table: the name of the column that it predicts.
    pub fn target_name(&self) -> Option<&str> {
        Some(&self.contents.table.as_ref()?.target)
    }

    /// For a model of a table: the [`classes`](Self::classes) as the table writes them.
    pub fn class_names(&self) -> Option<Vec<String>> {
        Some(self.contents.table.as_ref()?.class_names(&self.contents.labels))
    }

    /// For a model of a table, without a kernel: the name of each of its [`columns`](Self::columns). An indicator's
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
        let outputs = self.outputs();
        let mut scores;
        if let Some(kernel) = &self.contents.kernel {
            scores = vec![0.0; features.rows() * outputs];
            kernel.visit(features, |row, centre, closeness| {
                for (score, weights) in scores[row * outputs..].iter_mut().zip(self.held_weights()) {
                    *score += closeness * weights[centre];
                }
            })?;
        } else {
            let (features, theirs) = Columns::compact(features);
            let places: Vec<Option<usize>> =
                theirs.iter().map(|column| self.contents.columns.place(column)).collect();
            let mut vectors = Vec::with_capacity(outputs * places.len());
            for weights in self.held_weights() {
                vectors.extend(places.iter().map(|place| place.map_or(0.0, |place| weights[place])));
            }
            scores = features.scores(&vectors)?;
        }
        scores
            .iter_mut()
            .zip(self.intercepts().iter().cycle())
            .for_each(|(score, intercept)| *score += intercept);
        match scores.iter().position(|score| !score.is_finite()) {
            Some(at) => Err(Error::Data(format!("the score of row {} overflows", at / outputs))),
            None => Ok(scores),
        }
    }

    /// Each row's label or value. A model fitted with positive labels gives +1 or -1.
    pub fn predict(&self, features: &Features) -> Result<Vec<f64>> {
        let (labels, scores) = (&self.contents.labels, self.scores(features)?);
        Ok(scores.chunks(self.outputs()).map(|scores| labels.label(labels.decide(scores))).collect())
    }

    /// Row-major `[rows, classes]`, in the order of [`classes`](Self::classes). Fails unless the loss is
    /// logistic or softmax: the others' scores are no probabilities.
    pub fn probabilities(&self, features: &Features) -> Result<Vec<f64>> {
        let mut scores = match self.contents.loss {
            LinearLoss::Softmax => self.scores(features)?,
            LinearLoss::Logistic => {
                self.scores(features)?.into_iter().flat_map(|score| [0.0, score]).collect()
            }
            loss => return Err(Error::NoProbabilities(loss)),
        };
        let mut slopes = vec![0.0; self.classes().len()];
        for scores in scores.chunks_mut(slopes.len()) {
            // This leaves the classes' chances in the scores.
            LinearLoss::Softmax.evaluate(scores, 0.0, &mut slopes);
        }
        Ok(scores)
    }

    /// `mean(loss) + l2 / 2 * |weights|^2` on `data`, summed in f64. If the fit standardised its columns, each
    /// weight counts times its column's deviation, as it did there.
    pub fn objective(&self, data: &Dataset, l2: f64) -> Result<f64> {
        let Contents { loss, labels, weights, .. } = &self.contents;
        let (targets, mut slopes) = (labels.targets(data.labels(), *loss)?, vec![0.0; self.outputs()]);
        let mean = self.mean(data, |row, scores| loss.evaluate(scores, targets[row], &mut slopes))?;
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
    fn mean(&self, data: &Dataset, mut each: impl FnMut(usize, &mut [f64]) -> f64) -> Result<f64> {
        let mut scores = self.scores(data.features())?;
        let rows = scores.chunks_mut(self.outputs()).enumerate();
        let total: f64 = rows.map(|(row, scores)| data.sample_weight(row) * each(row, scores)).sum();
        Ok(total / data.labels().len() as f64)
    }
}
