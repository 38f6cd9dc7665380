//! The tasks on tables of numbers.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use nys_cli::data::{Samples, Task};
use nys_linear::{Dataset, LibsvmReader};
use nys_optim::Seed;

use crate::race::loaded_task::LoadedTask;
use crate::race::models::Model;
use crate::race::models::layers::Layers;

/// California housing has this many numeric features, then the target, then the region as text.
const HOUSING_FEATURES: usize = 8;
const REGIONS: [&str; 5] = ["<1H OCEAN", "INLAND", "ISLAND", "NEAR BAY", "NEAR OCEAN"];

pub fn housing(path: &Path) -> Result<LoadedTask> {
    let mut table =
        csv::Reader::from_path(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut rows = Samples::rows(HOUSING_FEATURES + REGIONS.len() + 1);
    for (line, record) in (2..).zip(table.records()) {
        rows.push(&house(&record?).with_context(|| format!("{}, line {line}", path.display()))?, [0]);
    }
    regression(&rows, 128)
}

/// A row's features, with NaN for an empty cell, and its target.
fn house(record: &csv::StringRecord) -> Result<Vec<f32>> {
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
    inputs.push(number(&record[HOUSING_FEATURES])?);
    Ok(inputs)
}

pub fn abalone(path: &Path) -> Result<LoadedTask> {
    let data = LibsvmReader::new().read(path)?;
    let columns = data.features().columns();
    let mut rows = classified_rows(&data, columns + 1, &[])?;
    rows.inputs
        .chunks_mut(columns + 1)
        .zip(data.labels())
        .for_each(|(row, &label)| row[columns] = label as f32);
    regression(&rows, 64)
}

/// Classifying the rows of two LIBSVM files, with these `hidden` layers.
pub fn classification(train: &Path, test: &Path, hidden: &[usize]) -> Result<LoadedTask> {
    let (train, test) = LibsvmReader::new().read_pair(train, test)?;
    let columns = train.features().columns().max(test.features().columns());
    let rows = |data| classified_rows(data, columns, &[&train, &test]);
    let task = Task::new(shuffled(&rows(&train)?), rows(&test)?);
    let sizes = [&[columns], hidden, &[task.classes]].concat();
    LoadedTask::new(task, move |device| Ok(Model::Classifier(Layers::new(&sizes, device))))
}

/// The rows of `data`, each with its label's place among the labels of `all`.
pub fn classified_rows(data: &Dataset, columns: usize, all: &[&Dataset]) -> Result<Samples> {
    let mut labels: Vec<f64> = all.iter().flat_map(|data| data.labels()).copied().collect();
    labels.sort_by(f64::total_cmp);
    labels.dedup();
    let mut rows = Samples::rows(columns);
    for (index, label) in data.labels().iter().enumerate() {
        let mut inputs = vec![0.0; columns];
        for (column, value) in data.features().row(index)? {
            inputs[column] = value as f32;
        }
        rows.push(&inputs, [labels.partition_point(|other| other < label) as i32]);
    }
    Ok(rows)
}

/// The same samples in a random order that never changes.
pub fn shuffled(samples: &Samples) -> Samples {
    samples.select(&Seed::new(0).choose(samples.count(), samples.count()))
}

/// Two hidden layers on standardised columns. A random fifth of the rows is for the test.
fn regression(rows: &Samples, hidden: usize) -> Result<LoadedTask> {
    let (width, sizes) = (rows.width(), [rows.width() - 1, hidden, hidden, 1]);
    let task = Task::holding_out(0.2, shuffled(rows));
    let mut loaded = LoadedTask::new(task, move |device| Ok(Model::Regressor(Layers::new(&sizes, device))))?;
    for column in 0..width {
        let cells = loaded.task.train.inputs.iter().skip(column).step_by(width);
        let present: Vec<f64> = cells.filter(|value| !value.is_nan()).map(|&value| value.into()).collect();
        let mean = present.iter().sum::<f64>() / present.len() as f64;
        let variance = present.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / present.len() as f64;
        let parts = [&mut loaded.task.train, &mut loaded.validation, &mut loaded.task.test];
        for value in parts.into_iter().flat_map(|part| part.inputs.iter_mut().skip(column).step_by(width)) {
            // Empty cells and constant columns become zero.
            let standard = (f64::from(*value) - mean) / variance.sqrt();
            *value = if standard.is_finite() { standard as f32 } else { 0.0 };
        }
    }
    Ok(loaded)
}
