//! Applying a saved linear model.

use std::io::{self, BufWriter, Write};
use std::ops::ControlFlow;

use anyhow::{Result, ensure};
use nys_linear::{Dataset, Error, LinearModel, Prediction, TableReader};

use crate::linear::read::read_for_model;
use crate::options::dialect::read_table;
use crate::options::predict::{Args, Output};
use crate::output::{say, unless_closed, warn_of_unseen_labels};

pub(crate) fn run(args: &Args) -> Result<()> {
    ensure!(args.data.len() == 1, "a linear model takes one file of data");
    let model = LinearModel::load(&args.model)?;
    let labelled =
        if model.target_name().is_some() { predict_table(args, &model) } else { predict_rows(args, &model) }?;
    if let Some(data) = labelled {
        let error = model.error(&data)?;
        if model.classes().is_empty() { say!("RMSE: {}", error.sqrt()) } else { say!("error rate: {error}") }
    }
    Ok(())
}

/// Prints a table of predictions. Returns the rows, if they have targets.
fn predict_table(args: &Args, model: &LinearModel) -> Result<Option<Dataset>> {
    let reader = args.dialect.apply(TableReader::for_model(model)?);
    let table = read_table(&reader, &args.data[0])?;
    table.notices().iter().for_each(|notice| say!("note: {notice}"));
    match model.write_predictions(table.features(), kind(args), io::stdout().lock()) {
        Err(Error::Io { cause, .. }) => unless_closed(Err(cause))?,
        result => result?,
    }
    Ok(table.dataset().ok().cloned())
}

/// Prints a line for each row. Returns the rows, if they have labels.
fn predict_rows(args: &Args, model: &LinearModel) -> Result<Option<Dataset>> {
    ensure!(
        !args.dialect.is_given(),
        "{} was not fitted on a table, and takes no options for one",
        args.model.display()
    );
    let (features, labels) = read_for_model(&args.data[0], model)?;
    let (mut out, mut written) = (BufWriter::new(io::stdout().lock()), Ok(()));
    model.for_each_prediction(&features, kind(args), |values| {
        written = print_row(values, &mut out);
        if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    unless_closed(written.and_then(|()| out.flush()))?;
    let data = labels.map(|labels| Dataset::new(features, labels)).transpose()?;
    data.iter().for_each(|data| warn_of_unseen_labels(model, data));
    Ok(data)
}

fn kind(args: &Args) -> Prediction {
    match args.output {
        Output::Labels => Prediction::Labels,
        Output::Scores => Prediction::Scores,
        Output::Probabilities => Prediction::Probabilities,
    }
}

fn print_row(row: &[f64], out: &mut impl Write) -> io::Result<()> {
    for (at, value) in row.iter().enumerate() {
        let end = if at + 1 == row.len() { '\n' } else { ' ' };
        // Both forms are exact. The first has no ".0", and the second has exponents.
        if value.fract() == 0.0 { write!(out, "{value}{end}") } else { write!(out, "{value:?}{end}") }?;
    }
    Ok(())
}
