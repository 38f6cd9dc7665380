//! `nys-lab predict`: using a saved linear model.

use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use nys_linear::{Dataset, LinearModel};

use crate::data::linear::read_for_model;
use crate::output::warn_of_unseen_labels;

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
    /// A LIBSVM file, with or without labels; a CIFAR .bin file; or a folder, whose test images are used
    data: PathBuf,
    /// What to print for each row
    #[arg(long, value_enum, default_value = "labels")]
    output: Output,
}

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let model = LinearModel::load(&args.model)?;
    let (features, labels) = read_for_model(&args.data, &model)?;
    let values = match args.output {
        Output::Labels => model.predict(&features),
        Output::Scores => model.scores(&features),
        Output::Probabilities => model.probabilities(&features),
    }?;
    match print_rows(&values, values.len() / features.rows()) {
        // A reader such as `head` has seen enough.
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
        result => result?,
    }
    if let Some(labels) = labels {
        let data = Dataset::new(features, labels)?;
        warn_of_unseen_labels(&model, &data);
        let measure = if model.classes().is_empty() { "mean squared error" } else { "error rate" };
        eprintln!("{measure}: {}", model.error(&data)?);
    }
    Ok(())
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
