//! The tasks on tables of numbers.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use nys_linear::{Dataset, LibsvmReader};

use crate::race::loaded_task::LoadedTask;
use crate::race::models::Model;
use crate::race::models::layers::Layers;
use crate::race::rows::{Rows, Splits};

/// California housing has this many numeric features, then the target, then the region as text.
const HOUSING_FEATURES: usize = 8;
const REGIONS: [&str; 5] = ["<1H OCEAN", "INLAND", "ISLAND", "NEAR BAY", "NEAR OCEAN"];

pub fn housing(path: &Path) -> Result<LoadedTask> {
    let mut table =
        csv::Reader::from_path(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut rows = Rows::new(HOUSING_FEATURES + REGIONS.len(), 1);
    for (line, record) in (2..).zip(table.records()) {
        let (inputs, target) = house(&record?).with_context(|| format!("{}, line {line}", path.display()))?;
        rows.push(&inputs, &[target]);
    }
    regression(&rows, 128)
}

/// A row's features, with NaN for an empty cell, and its target.
fn house(record: &csv::StringRecord) -> Result<(Vec<f32>, f32)> {
    let columns = HOUSING_FEATURES + 2;
    ensure!(
        record.len() == columns,
        "there are {} cells, and California housing has {columns}",
        record.len()
    );
    let number = |cell: &str| {
        let finite = cell.trim().parse::<f32>().ok().filter(|value| value.is_finite());
        finite.with_context(|| format!("`{cell}` is not a number"))
    };
    let feature = |cell: &str| if cell.trim().is_empty() { Ok(f32::NAN) } else { number(cell) };
    let mut inputs = record.iter().take(HOUSING_FEATURES).map(feature).collect::<Result<Vec<_>>>()?;
    let region = record[HOUSING_FEATURES + 1].trim();
    ensure!(REGIONS.contains(&region), "`{region}` is none of {REGIONS:?}");
    inputs.extend(REGIONS.map(|known| f32::from(known == region)));
    Ok((inputs, number(&record[HOUSING_FEATURES])?))
}

pub fn abalone(path: &Path) -> Result<LoadedTask> {
    let data = LibsvmReader::new().read(path)?;
    regression(&dense_rows(&data, data.features().columns())?, 64)
}

/// Classifying the rows of two LIBSVM files, with these `hidden` layers.
pub fn classification(train: &Path, test: &Path, hidden: &[usize]) -> Result<LoadedTask> {
    let (train, test) = LibsvmReader::new().read_pair(train, test)?;
    let columns = train.features().columns().max(test.features().columns());
    let mut labels: Vec<f32> =
        train.labels().iter().chain(test.labels()).map(|&label| label as f32).collect();
    labels.sort_by(f32::total_cmp);
    labels.dedup();
    let classified = |data: &Dataset| -> Result<Rows> {
        let mut rows = dense_rows(data, columns)?;
        for label in &mut rows.targets {
            *label = labels.partition_point(|other| other < label) as f32;
        }
        Ok(rows)
    };
    let splits = Splits::new(classified(&train)?.shuffled(), classified(&test)?)?;
    let sizes = [&[columns], hidden, &[labels.len()]].concat();
    Ok(LoadedTask::new(splits, move |device| Ok(Model::Classifier(Layers::new(&sizes, device)))))
}

pub fn dense_rows(data: &Dataset, columns: usize) -> Result<Rows> {
    let mut rows = Rows::new(columns, 1);
    for (index, &label) in data.labels().iter().enumerate() {
        let mut inputs = vec![0.0; columns];
        for (column, value) in data.features().row(index)? {
            inputs[column] = value as f32;
        }
        rows.push(&inputs, &[label as f32]);
    }
    Ok(rows)
}

/// Two hidden layers on standardised columns. A random fifth of the rows is for the test.
fn regression(rows: &Rows, hidden: usize) -> Result<LoadedTask> {
    let mut train = rows.shuffled();
    let test = train.split_off(0.2);
    let mut splits = Splits::new(train, test)?;
    let inputs = Scales::of(&splits.train.inputs, rows.input_width);
    let targets = Scales::of(&splits.train.targets, 1);
    for part in [&mut splits.train, &mut splits.validation, &mut splits.test] {
        inputs.standardise(&mut part.inputs);
        targets.standardise(&mut part.targets);
    }
    let sizes = [rows.input_width, hidden, hidden, 1];
    Ok(LoadedTask::new(splits, move |device| Ok(Model::Regressor(Layers::new(&sizes, device)))))
}

/// Each column's mean and deviation.
struct Scales(Vec<(f64, f64)>);

impl Scales {
    fn of(values: &[f32], width: usize) -> Self {
        let scale = |column: usize| {
            let cells = values.iter().skip(column).step_by(width);
            let present: Vec<f64> =
                cells.filter(|value| !value.is_nan()).map(|&value| value.into()).collect();
            let count = present.len() as f64;
            let mean = present.iter().sum::<f64>() / count;
            let variance = present.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count;
            (mean, variance.sqrt())
        };
        Self((0..width).map(scale).collect())
    }

    /// Empty cells and constant columns become zero.
    fn standardise(&self, values: &mut [f32]) {
        for (value, (mean, deviation)) in values.iter_mut().zip(self.0.iter().cycle()) {
            let standard = (f64::from(*value) - mean) / deviation;
            *value = if standard.is_finite() { standard as f32 } else { 0.0 };
        }
    }
}
