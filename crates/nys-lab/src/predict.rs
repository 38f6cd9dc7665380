//! `nys-lab predict`: using a saved linear model.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ValueEnum;
use nys_linear::{Dataset, Error, LinearModel, Prediction, TableReader};

use crate::data::linear::read_for_model;
use crate::data::table::Dialect;
use crate::output::{say, unless_closed, warn_of_unseen_labels};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Output {
    /// The predicted label, or for regression the value
    Labels,
    /// One score, or for softmax one for each class, by rising label
    Scores,
    /// One probability for each class, by rising label
    Probabilities,
}

/// The options of `nys-lab predict`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A model from `nys-lab fit --save`
    model: PathBuf,
    /// A table, for a model of one. Else a LIBSVM file, with or without labels; a CIFAR .bin file; or a folder, whose
    /// test images are used. `-` is standard input
    #[arg(default_value = "-")]
    data: PathBuf,
    /// What to print for each row
    #[arg(long, value_enum, default_value = "labels")]
    output: Output,
    #[command(flatten)]
    dialect: Dialect,
}

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let model = LinearModel::load(&args.model)?;
    let labelled =
        if model.target_name().is_some() { predict_table(args, &model) } else { predict_rows(args, &model) }?;
    if let Some(data) = labelled {
        let measure = if model.classes().is_empty() { "mean squared error" } else { "error rate" };
        say!("{measure}: {}", model.error(&data)?);
    }
    Ok(())
}

/// Prints a table of predictions. Returns the rows, if they have targets.
fn predict_table(args: &Args, model: &LinearModel) -> Result<Option<Dataset>> {
    let reader = args.dialect.apply(TableReader::for_model(model)?);
    let is_piped = args.data == Path::new("-");
    let table =
        if is_piped { reader.read_from(io::stdin(), "standard input") } else { reader.read(&args.data) }?;
    table.notices().iter().for_each(|notice| say!("note: {notice}"));
    let kind = match args.output {
        Output::Labels => Prediction::Labels,
        Output::Scores => Prediction::Scores,
        Output::Probabilities => Prediction::Probabilities,
    };
    match model.write_predictions(table.features(), kind, io::stdout().lock()) {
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
    let (features, labels) = read_for_model(&args.data, model)?;
    let values = match args.output {
        Output::Labels => model.predict(&features),
        Output::Scores => model.scores(&features),
        Output::Probabilities => model.probabilities(&features),
    }?;
    unless_closed(print_rows(&values, values.len() / features.rows()))?;
    let data = labels.map(|labels| Dataset::new(features, labels)).transpose()?;
    data.iter().for_each(|data| warn_of_unseen_labels(model, data));
    Ok(data)
}

fn print_rows(values: &[f64], width: usize) -> io::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    for row in values.chunks(width) {
        for (at, value) in row.iter().enumerate() {
            let end = if at + 1 == width { '\n' } else { ' ' };
            // Both forms are exact. The first has no ".0", and the second has exponents.
            if value.fract() == 0.0 { write!(out, "{value}{end}") } else { write!(out, "{value:?}{end}") }?;
        }
    }
    out.flush()
}
