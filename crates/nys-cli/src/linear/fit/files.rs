//! The files that `nys fit` writes.

use std::io::Write;

use anyhow::Result;
use nys_linear::LinearModel;

use super::args::Args;
use super::search::{Outcome, PathRow};
use crate::output::write_file;
use crate::plot::{Axis, Panel, Series, render};

/// Tries every file, and then reports the first failure.
pub(super) fn write_all(args: &Args, outcome: &Outcome) -> Result<()> {
    let model = &outcome.fit.model;
    let saved = args.save.iter().try_for_each(|path| model.save(path));
    let listed = args
        .weights
        .iter()
        .try_for_each(|path| write_file(path, |out| write_weights(model, args.has_intercept(), out)));
    let plotted = args.plot.iter().try_for_each(|path| {
        let svg = render(&panels(outcome), 2)?;
        write_file(path, |out| out.write_all(svg.as_bytes()))
    });
    saved?;
    listed.and(plotted)
}

fn write_weights(model: &LinearModel, intercept: bool, out: &mut dyn Write) -> std::io::Result<()> {
    if model.feature_names().is_some() {
        return model.write_weights(out).map_err(std::io::Error::other);
    }
    let write_zeros =
        |out: &mut dyn Write, count: usize| (0..count).try_for_each(|_| out.write_all(b"0.0\n"));
    for (output, bias) in model.intercepts().iter().enumerate() {
        let mut written = 0;
        for (column, weight) in model.weights_of(output) {
            write_zeros(out, column - written)?;
            writeln!(out, "{weight:?}")?;
            written = column + 1;
        }
        write_zeros(out, model.columns() - written)?;
        if intercept {
            writeln!(out, "{bias:?}")?;
        }
    }
    Ok(())
}

fn panels(Outcome { path, fit, .. }: &Outcome) -> [Panel; 2] {
    type Figure = (&'static str, fn(&PathRow) -> Option<f64>);
    let panel = |title: &str, label: &'static str, figures: &[Figure]| {
        let mut series: Vec<Series> = Vec::new();
        let mut kept = Vec::new();
        for (name, figure) in figures {
            let points: Vec<(f64, f64)> =
                path.iter().filter_map(|row| Some((row.lambda, figure(row)?))).collect();
            kept.extend(
                points.iter().filter(|(lambda, _)| *lambda == fit.l2).take(usize::from(kept.is_empty())),
            );
            series.extend((!points.is_empty()).then(|| (name.to_string(), points)));
        }
        series.insert(0, (format!("kept: {:.1e}", fit.l2), kept));
        Panel { title: title.into(), x: Axis::Log("lambda"), y: Axis::Linear(label), series }
    };
    let error = if fit.model.classes().is_empty() { "mean squared error" } else { "share misclassified" };
    [
        panel(
            "Loss",
            "mean loss",
            &[("held out", |row| row.held_out_loss), ("training", |row| row.objective)],
        ),
        panel(
            "Error",
            error,
            &[
                ("held out", |row| row.held_out_error),
                ("training", |row| row.train_error),
                ("test", |row| row.test_error),
            ],
        ),
    ]
}
