//! How well a model does, beside guessing.

use crate::data::dataset::Dataset;
use crate::data::labels::Labels;
use crate::error::Result;
use crate::model::linear_model::LinearModel;

/// How a model does on some rows. Each row counts by its sample weight.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Assessment {
    /// [`LinearModel::error`]: the share misclassified, or the mean squared error.
    pub error: f64,
    /// The same for always guessing the training rows' commonest class, or their mean.
    pub baseline_error: f64,
    /// For two classes, both among the rows: the chance that a row of the second outscores one of the first.
    pub auc: Option<f64>,
    /// For two classes: the share of the rows called the second that are, if any is called so.
    pub precision: Option<f64>,
    /// For two classes: the share of the second's rows that are called so, if it has any.
    pub recall: Option<f64>,
}

impl LinearModel {
    /// How this model, which was fitted on `train`, does on `data`.
    pub fn assess(&self, train: &Dataset, data: &Dataset) -> Result<Assessment> {
        let (labels, loss) = (&self.contents.labels, self.contents.loss);
        let targets = |data: &Dataset| {
            data.labels().iter().map(|&label| labels.target(label, loss)).collect::<Vec<_>>()
        };
        let (own, guess) = (targets(data), guess(labels, train, &targets(train)));
        let guess_error = |row: usize| match own[row] {
            Some(target) if *labels == Labels::Values => (target - guess).powi(2),
            target => f64::from(target != Some(guess)),
        };
        let baseline = (0..own.len()).map(|row| data.sample_weight(row) * guess_error(row)).sum::<f64>();

        let mut ranked = Vec::new();
        let error = self.mean(data, |row, scores| {
            if self.classes().len() == 2 {
                let lead = if let [first, second] = scores { *second - *first } else { scores[0] };
                let is_second = own[row].is_some_and(|target| Labels::class_of(target) == 1);
                ranked.push(Ranked { lead, is_second, weight: data.sample_weight(row) });
            }
            own[row].map_or(1.0, |target| labels.error(scores, target))
        })?;
        let weight_of = |is_counted: fn(&&Ranked) -> bool| {
            ranked.iter().filter(is_counted).map(|row| row.weight).sum::<f64>()
        };
        let found = weight_of(|row| row.is_second && row.lead > 0.0);
        let (precision, recall) =
            (share(found, weight_of(|row| row.lead > 0.0)), share(found, weight_of(|row| row.is_second)));
        Ok(Assessment {
            error,
            baseline_error: baseline / own.len() as f64,
            auc: auc(ranked),
            precision,
            recall,
        })
    }
}

/// A row, with how far its score puts the second class ahead.
struct Ranked {
    lead: f64,
    is_second: bool,
    weight: f64,
}

fn share(part: f64, whole: f64) -> Option<f64> {
    // Adding zero makes -0 a plain 0.
    (whole > 0.0).then(|| part / whole + 0.0)
}

/// The best constant target for the rows of `train`.
fn guess(labels: &Labels, train: &Dataset, targets: &[Option<f64>]) -> f64 {
    let weighted =
        targets.iter().enumerate().filter_map(|(row, &target)| Some((target?, train.sample_weight(row))));
    if *labels == Labels::Values {
        return weighted.map(|(target, weight)| target * weight / targets.len() as f64).sum();
    }
    let mut classes = vec![(0.0, 0.0); labels.classes().len()];
    for (target, weight) in weighted {
        let class = &mut classes[Labels::class_of(target)];
        *class = (target, class.1 + weight);
    }
    classes.into_iter().max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0.0, |(target, _)| target)
}

/// A tie counts as half.
fn auc(mut rows: Vec<Ranked>) -> Option<f64> {
    rows.sort_by(|a, b| a.lead.total_cmp(&b.lead));
    let (mut firsts, mut seconds, mut won) = (0.0, 0.0, 0.0);
    for tied in rows.chunk_by(|a, b| a.lead == b.lead) {
        let weight = |is_second: bool| {
            tied.iter().filter(|row| row.is_second == is_second).map(|row| row.weight).sum::<f64>()
        };
        won += weight(true) * (firsts + weight(false) / 2.0);
        (firsts, seconds) = (firsts + weight(false), seconds + weight(true));
    }
    share(won, firsts * seconds)
}
