//! A table whose columns have become features.

use std::sync::Arc;

use crate::data::dataset::Dataset;
use crate::data::encoding::Encoding;
use crate::data::features::by_column::Column;
use crate::data::features::matrix::Features;
use crate::error::{Error, Result};
use crate::io::csv::notice::{Notice, Reason};
use crate::text::{normalised, quoted};

/// What a [`TableReader`](crate::TableReader) has read. A model that is fitted on it holds its encoding.
#[derive(Debug, Clone)]
pub struct Table {
    features: Features,
    /// `None` if no row has a target.
    data: Option<Dataset>,
    /// The first row's class, if no row is of a class that the rows fitted had.
    strange_class: Option<String>,
    notices: Vec<Notice>,
    pub(crate) encoding: Arc<Encoding>,
}

impl Table {
    /// A feature for each column of numbers, in its own scale, and one for each category of each column of texts.
    pub fn features(&self) -> &Features {
        &self.features
    }

    /// The features with their targets and sample weights. Fails if no row has a target, or one of the classes that
    /// were fitted.
    pub fn dataset(&self) -> Result<&Dataset> {
        if let Some(found) = &self.strange_class {
            let shared = |known: &&str| {
                known.chars().zip(found.chars()).take_while(|(a, b)| a.eq_ignore_ascii_case(b)).count()
            };
            let nearest = self.class_names().into_iter().max_by_key(shared).unwrap_or_default();
            return Err(Error::Labels(format!(
                "no row is of a class that the training rows have: this table has {}, where those have {}",
                quoted(found),
                quoted(nearest)
            )));
        }
        let absent = || Error::Labels(format!("no row has a value in a column {:?}", self.encoding.target));
        self.data.as_ref().ok_or_else(absent)
    }

    /// What was filled in or left out.
    pub fn notices(&self) -> &[Notice] {
        &self.notices
    }

    /// The classes as they are written, by rising label; none for regression.
    pub fn class_names(&self) -> Vec<&str> {
        self.encoding.classes.iter().map(|class| class.name.as_str()).collect()
    }

    /// The label of the class with this `name`, for settings that take labels. Classes that are numbers are their own
    /// labels, and texts are numbered from 0.
    pub fn label_of(&self, name: &str) -> Result<f64> {
        const MOST_LISTED: usize = 20;
        let class = self.encoding.class_named(&normalised(name), name.parse().ok());
        class.map(|class| self.encoding.classes[class].label).ok_or_else(|| {
            let names = self.class_names();
            let (listed, more) = names.split_at(names.len().min(MOST_LISTED));
            let more = if more.is_empty() { "" } else { " and more" };
            Error::Labels(format!("no row has the class {name:?}; there are {listed:?}{more}"))
        })
    }
}

/// A table while its columns are added.
#[derive(Default)]
pub(crate) struct Parts {
    columns: Vec<Column>,
    /// NaN for a row without a target.
    pub labels: Option<Vec<f64>>,
    pub sample_weights: Option<Vec<f64>>,
    pub notices: Vec<Notice>,
    pub strange_class: Option<String>,
}

impl Parts {
    /// Adds a column of `values`, of which those that are NaN become `fill`.
    pub fn add_numbers(&mut self, name: &str, mut values: Vec<f64>, fill: f64) {
        let mut missing = 0;
        for value in values.iter_mut().filter(|value| value.is_nan()) {
            *value = fill;
            missing += 1;
        }
        self.note_filled(name, missing);
        self.columns.push(Column::numbers(values));
    }

    /// Adds `count` indicators. So many `missing` cells were filled in.
    pub fn add_indicators(&mut self, name: &str, codes: Vec<u16>, count: usize, missing: usize) {
        self.note_filled(name, missing);
        self.columns.push(Column::indicators(codes, count));
    }

    fn note_filled(&mut self, name: &str, cells: usize) {
        self.notices.extend((cells > 0).then(|| Notice::Filled { column: name.into(), cells }));
    }

    pub fn leave_out(&mut self, place: usize, name: String, reason: Reason) {
        let column = if name.is_empty() { format!("column {}", place + 1) } else { name };
        self.notices.push(Notice::LeftOut { column, reason });
    }

    pub fn into_table(self, encoding: Arc<Encoding>) -> Result<Table> {
        let Self { columns, labels, mut sample_weights, mut notices, strange_class } = self;
        let features = Features::by_column(columns)?;
        let mut labels = labels.unwrap_or_default();
        let Some(any_label) = labels.iter().copied().find(|label| !label.is_nan()) else {
            return Ok(Table { features, data: None, strange_class, notices, encoding });
        };
        // A row without a target keeps its place, and has no weight.
        let mut unlabelled = 0;
        for (row, label) in labels.iter_mut().enumerate().filter(|(_, label)| label.is_nan()) {
            *label = any_label;
            sample_weights.get_or_insert_with(|| vec![1.0; features.rows()])[row] = 0.0;
            unlabelled += 1;
        }
        notices.extend((unlabelled > 0).then_some(Notice::RowsWithoutTarget(unlabelled)));
        let mut data = Dataset::new(features.clone(), labels)?;
        data.origin.encoding = Some(encoding.clone());
        if let Some(weights) = sample_weights {
            data = data.with_sample_weights(&weights)?;
        }
        Ok(Table { features, data: Some(data), strange_class, notices, encoding })
    }
}
