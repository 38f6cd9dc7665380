//! Making some classes count for more than others.

use serde::{Deserialize, Serialize};

use crate::data::dataset::Dataset;
use crate::data::labels::Labels;
use crate::error::{Error, Result};
use crate::loss::LinearLoss;

/// A factor for each class, on top of any sample weights.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ClassWeights {
    /// Every class gets the same total weight.
    Balanced,
    /// Pairs of a label of the data and its factor. Other labels get 1.
    Given(Vec<(f64, f64)>),
}

impl ClassWeights {
    pub(crate) fn apply(&self, data: &Dataset, labels: &Labels, loss: LinearLoss) -> Result<Dataset> {
        if *labels == Labels::Values {
            return Err(Error::Labels("regression has no classes to weigh: use sample weights".into()));
        }
        match self {
            Self::Balanced => {
                let classes: Vec<usize> =
                    labels.targets(data.labels(), loss)?.into_iter().map(Labels::class_of).collect();
                let mut totals = vec![0.0; labels.classes().len()];
                classes.iter().enumerate().for_each(|(row, &class)| totals[class] += data.sample_weight(row));
                data.reweighted(
                    |row| if totals[classes[row]] > 0.0 { totals[classes[row]].recip() } else { 0.0 },
                )
            }
            Self::Given(factors) => {
                for (at, (label, factor)) in factors.iter().enumerate() {
                    let fault = match () {
                        () if !data.labels().contains(label) => "no row has that label",
                        () if !(factor.is_finite() && *factor > 0.0) => "it must be positive and finite",
                        () if factors[..at].iter().any(|(other, _)| other == label) => "it is given twice",
                        () => continue,
                    };
                    return Err(Error::Labels(format!(
                        "the weight of class {label} is {factor}, but {fault}"
                    )));
                }
                let factor = |row: usize| factors.iter().find(|(label, _)| *label == data.labels()[row]);
                data.reweighted(|row| factor(row).map_or(1.0, |&(_, factor)| factor))
            }
        }
    }
}
