//! The tables that a model writes: its predictions and its weights.

use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;

use csv::{QuoteStyle, Writer, WriterBuilder};
use nys_core::internal::cells::{as_text, needs_quotes};

use crate::data::features::matrix::Features;
use crate::error::{Error, Result};
use crate::model::linear_model::{LinearModel, Prediction};

impl LinearModel {
    /// Writes a CSV file with a header, and one row for each row of `features`. The model must have been fitted on
    /// a CSV file.
    ///
    /// A text that a spreadsheet would run as a formula gets an apostrophe before it.
    pub fn write_predictions(&self, features: &Features, kind: Prediction, out: impl Write) -> Result<()> {
        let (target, classes) = (&self.encoding()?.target, self.class_names().unwrap_or_default());
        let for_each_class = |what: &str| classes.iter().map(|class| format!("{what}_{class}")).collect();
        let header: Vec<String> = match kind {
            Prediction::Labels => vec![target.clone()],
            Prediction::Scores if self.outputs() == 1 => vec!["score".into()],
            Prediction::Scores => for_each_class("score"),
            Prediction::Probabilities => for_each_class("probability"),
        };
        let cell = |&value: &f64| match self.classes().binary_search_by(|class| class.total_cmp(&value)) {
            Ok(class) if kind == Prediction::Labels => as_text(&classes[class]),
            _ => format!("{value:?}"),
        };
        let (mut table, mut written) = (Output::new(out, &header, &classes), Ok(()));
        self.for_each_prediction(features, kind, |values| {
            written = table.write(values.iter().map(cell).collect());
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        written.and_then(|()| table.finish())
    }

    /// Writes a CSV file of the weights, each after its [name](Self::feature_names), and then the intercept. For
    /// softmax, each class has a column. The model must have been fitted on a CSV file, without a kernel.
    pub fn write_weights(&self, out: impl Write) -> Result<()> {
        let unnamed = || Error::Data("only a linear model of a table has named weights".into());
        let names = self.feature_names().ok_or_else(unnamed)?;
        let mut header = vec!["column".to_string()];
        match self.class_names().filter(|_| self.outputs() > 1) {
            Some(classes) => header.extend(classes.iter().map(|class| format!("weight_{class}"))),
            None => header.push("weight".into()),
        }
        let row = |name: &str, weights: &mut dyn Iterator<Item = &f64>| {
            [as_text(name)].into_iter().chain(weights.map(|weight| format!("{weight:?}"))).collect()
        };
        let of_feature =
            |(at, name): (usize, &String)| row(name, &mut self.weights()[at..].iter().step_by(names.len()));
        let intercepts = row("(intercept)", &mut self.intercepts().iter());
        let mut table = Output::new(out, &header, &names);
        names.iter().enumerate().map(of_feature).chain([intercepts]).try_for_each(|row| table.write(row))?;
        table.finish()
    }
}

/// A CSV file that is being written. Its header goes out with the first row, so an early error leaves nothing.
struct Output<W: Write> {
    writer: Writer<W>,
    header: Option<Vec<String>>,
}

impl<W: Write> Output<W> {
    /// The rows may hold these `texts`.
    fn new(out: W, header: &[String], texts: &[String]) -> Self {
        let is_quoted = header.iter().chain(texts).any(|text| needs_quotes(text));
        let style = if is_quoted { QuoteStyle::NonNumeric } else { QuoteStyle::Necessary };
        let header = Some(header.iter().map(|name| as_text(name)).collect());
        Self { writer: WriterBuilder::new().quote_style(style).from_writer(out), header }
    }

    fn write(&mut self, row: Vec<String>) -> Result<()> {
        let written =
            self.header.take().into_iter().chain([row]).try_for_each(|row| self.writer.write_record(row));
        written.map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(cause) => unwritable(cause),
            other => unwritable(std::io::Error::other(format!("{other:?}"))),
        })
    }

    fn finish(mut self) -> Result<()> {
        self.writer.flush().map_err(unwritable)
    }
}

fn unwritable(cause: std::io::Error) -> Error {
    Error::io(Path::new("the output"))(cause)
}
