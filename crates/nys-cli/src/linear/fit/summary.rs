//! What `nys fit` prints: a JSON object for scripts, or a few lines for people.

use anyhow::{Result, ensure};
use nys_linear::{Assessment, Dataset, Fit, LinearModel, LinearModelConfig, Notice, Stop};
use serde_json::{Value, json};

use super::args::solver_name;
use super::input::{Input, is_for_summary};
use super::search::{Outcome, PathRow, strength};
use crate::memory::peak_memory;

/// The table of a search shows this many strengths on each side of the one kept, and both ends.
const NEIGHBOURS: usize = 3;
/// A table's weights are shown if there are at most this many.
const MOST_WEIGHTS: usize = 24;
const SIGNIFICANT_DIGITS: i32 = 4;

/// How a model does on some rows.
pub(super) struct Score {
    rows: usize,
    found: Assessment,
    /// For regression on targets that vary.
    r_squared: Option<f64>,
}

impl Score {
    /// On `data`, for a model that was fitted on `train`.
    pub fn new(model: &LinearModel, train: &Dataset, data: &Dataset) -> Result<Self> {
        let unseen = model.unseen_labels(data);
        let is_strange =
            data.labels().iter().all(|label| unseen.binary_search_by(|other| other.total_cmp(label)).is_ok());
        ensure!(
            !is_strange,
            "no row has a label of the training rows: the first has {}, where those have {}",
            data.labels()[0],
            train.labels()[0]
        );
        let found = model.assess(train, data)?;
        let variance = model.classes().is_empty().then(|| data.label_variance());
        let r_squared =
            variance.filter(|&variance| variance > 0.0).map(|variance| 1.0 - found.error / variance);
        Ok(Self { rows: data.labels().len(), found, r_squared })
    }
}

pub(super) struct Summary<'a> {
    input: &'a Input,
    outcome: &'a Outcome,
    objective: f64,
    train: Score,
    test: Option<&'a Score>,
}

impl<'a> Summary<'a> {
    pub fn new(
        config: &LinearModelConfig,
        input: &'a Input,
        outcome: &'a Outcome,
        test: Option<&'a Score>,
    ) -> Result<Self> {
        let Fit { model, l2, .. } = &outcome.fit;
        let objective = model.objective(&config.weigh(&input.train)?, *l2)?;
        Ok(Self { input, outcome, objective, train: Score::new(model, &input.train, &input.train)?, test })
    }

    fn is_regression(&self) -> bool {
        self.outcome.fit.model.classes().is_empty()
    }

    pub fn json(&self) -> Value {
        let Fit { model, report, solver, batch_size, l2, .. } = &self.outcome.fit;
        let test_error = self.test.map(|test| test.found.error);
        let filled = |notice: &Notice| if let Notice::Filled { cells, .. } = notice { *cells } else { 0 };
        let mut summary = json!({
            "objective": self.objective,
            "lambda": l2,
            "rbf_gamma": model.rbf_gamma(),
            "landmarks": model.landmarks(),
            "converged": report.stop == Some(Stop::Converged),
            "stop": report.stop.map(|stop| format!("{stop:?}")),
            "gap_bound": report.gap,
            "epochs": report.epochs,
            "fit_seconds": self.outcome.seconds,
            "optimizer": solver_name(*solver),
            "rank": report.rank,
            "damping": report.damping,
            "lr": report.step_size,
            "batch_size": batch_size,
            "full_gradients": report.evaluations.full,
            "curvature_products": report.evaluations.products,
            "peak_memory_bytes": peak_memory(),
            "rows": self.train.rows,
            "features": self.input.train.features().columns(),
            "train_error": self.train.found.error,
            "test_error": test_error,
            "test_accuracy": test_error.filter(|_| !self.is_regression()).map(|error| 1.0 - error),
            "test_rmse": test_error.filter(|_| self.is_regression()).map(f64::sqrt),
            "test_r2": self.test.and_then(|test| test.r_squared),
            "path": (!self.outcome.path.is_empty()).then_some(&self.outcome.path),
            "classes": model.class_names().filter(|_| !self.is_regression()),
            "filled_cells": self.input.notices().iter().map(filled).sum::<usize>(),
            "notices": self.input.notices().iter().map(Notice::to_string).collect::<Vec<_>>(),
        });
        for (rows, score) in [("train", Some(&self.train)), ("test", self.test)] {
            let figure = |of: fn(Assessment) -> Option<f64>| score.and_then(|score| of(score.found));
            let baseline = figure(|found| Some(found.baseline_error));
            for (name, value) in [
                ("baseline_error", baseline),
                ("baseline_rmse", baseline.filter(|_| self.is_regression()).map(f64::sqrt)),
                ("auc", figure(|found| found.auc)),
                ("precision", figure(|found| found.precision)),
                ("recall", figure(|found| found.recall)),
            ] {
                summary[format!("{rows}_{name}")] = value.into();
            }
        }
        summary
    }

    /// The errors first, then how the fit ended, then the search and the weights.
    pub fn text(&self) -> String {
        let Outcome { fit, path, .. } = self.outcome;
        let kept = path.iter().position(|row| row.lambda == fit.l2);
        let mut lines: Vec<String> = self.test.iter().map(|test| self.score_line("Test", test)).collect();
        lines.extend(self.test.iter().flat_map(|test| self.details(test)));
        let held_out = kept.and_then(|kept| path[kept].held_out_error);
        lines.extend(
            held_out.map(|error| format!("Held-out {} {}", self.error_name(), self.error_text(error))),
        );
        let features = counted(self.input.train.features().columns(), "feature");
        lines.push(format!("{} of {features}", self.score_line("Training", &self.train)));
        lines.extend(self.details(&self.train).filter(|_| self.test.is_none()));
        if let Some((gamma, landmarks)) = fit.model.rbf_gamma().zip(fit.model.landmarks()) {
            lines.push(format!(
                "An RBF kernel with gamma {}, on {}",
                rounded(gamma),
                counted(landmarks, "landmark")
            ));
        }
        lines.push(self.ending());
        let notices = self.input.notices().iter().filter(|notice| is_for_summary(notice));
        lines.extend(notices.map(|notice| format!("The reader {notice}")));
        for table in
            [kept.map(|kept| self.search_table(kept)), weight_table(&fit.model)].into_iter().flatten()
        {
            lines.push(String::new());
            lines.extend(aligned(&table));
        }
        lines.join("\n")
    }

    fn error_name(&self) -> &'static str {
        if self.is_regression() { "RMSE" } else { "error rate" }
    }

    fn error_text(&self, error: f64) -> String {
        if self.is_regression() { rounded(error.sqrt()) } else { format!("{:.2}%", 100.0 * error) }
    }

    fn score_line(&self, title: &str, score: &Score) -> String {
        let r_squared = score.r_squared.map(|share| format!(" and R² {share:.3}")).unwrap_or_default();
        let (name, error, rows) =
            (self.error_name(), self.error_text(score.found.error), counted(score.rows, "row"));
        format!("{title} {name} {error}{r_squared}, on {rows}")
    }

    /// What guessing would give on the same rows, and for two classes how well they are told apart.
    fn details(&self, score: &Score) -> impl Iterator<Item = String> {
        let (model, found) = (&self.outcome.fit.model, score.found);
        let guess = if self.is_regression() { "the mean" } else { "the commonest class" };
        let baseline = format!("  Always guessing {guess} gives {}", self.error_text(found.baseline_error));
        let percent =
            |share: Option<f64>| share.map_or("undefined".into(), |share| format!("{:.1}%", 100.0 * share));
        let ranking = found.auc.map(|auc| {
            let class = model
                .class_names()
                .map_or_else(|| model.classes()[1].to_string(), |names| format!("{:?}", names[1]));
            format!(
                "  AUC {auc:.3}; for the class {class}, precision {} and recall {}",
                percent(found.precision),
                percent(found.recall)
            )
        });
        [baseline].into_iter().chain(ranking)
    }

    fn ending(&self) -> String {
        let Fit { report, solver, l2, .. } = &self.outcome.fit;
        let verdict = match report.stop {
            Some(Stop::Converged) => "Converged",
            Some(Stop::Separable) => "Not converged (separable classes)",
            Some(Stop::MaxEpochs) => "Not converged (out of epochs)",
            _ => "Not converged (stalled)",
        };
        let gap = report.gap.filter(|gap| gap.is_finite()).map(|gap| format!(", gap at most {gap:.1e}"));
        format!(
            "{verdict} at lambda {}: objective {}{}, after {} of {}, in {:.3} s",
            strength(*l2),
            with_digits(self.objective, 2 * SIGNIFICANT_DIGITS),
            gap.unwrap_or_default(),
            counted(report.epochs, "epoch"),
            solver_name(*solver).unwrap_or_default(),
            self.outcome.seconds,
        )
    }

    fn search_table(&self, kept: usize) -> Vec<Vec<String>> {
        let (path, name) = (&self.outcome.path, self.error_name());
        let error = |error: Option<f64>| error.map(|error| self.error_text(error));
        let cells = |row: &PathRow| {
            [
                (
                    "held-out loss".to_string(),
                    row.held_out_loss.map(|loss| with_digits(loss, SIGNIFICANT_DIGITS + 1)),
                ),
                (format!("held-out {name}"), error(row.held_out_error)),
                (format!("training {name}"), error(row.train_error)),
                (format!("test {name}"), error(row.test_error)),
            ]
        };
        let titles = cells(&path[kept]).into_iter().filter_map(|(title, cell)| cell.map(|_| title));
        let mut table = vec![["lambda".to_string()].into_iter().chain(titles).collect()];
        let is_shown = |at: usize| at.abs_diff(kept) <= NEIGHBOURS || at == 0 || at + 1 == path.len();
        for (at, row) in path.iter().enumerate() {
            if is_shown(at) {
                let remarks = [(at == kept, "kept"), (!row.converged, "not converged")];
                let remarks =
                    remarks.into_iter().filter(|(holds, _)| *holds).map(|(_, remark)| remark.to_string());
                let figures = cells(row).into_iter().filter_map(|(_, cell)| cell);
                table.push([strength(row.lambda)].into_iter().chain(figures).chain(remarks).collect());
            } else if is_shown(at - 1) {
                table.push(vec!["...".into()]);
            }
        }
        table
    }
}

/// The weights of a small model of a table, with one score.
fn weight_table(model: &LinearModel) -> Option<Vec<Vec<String>>> {
    let names = model.feature_names().filter(|names| names.len() <= MOST_WEIGHTS && model.outputs() == 1)?;
    let plain = |text: &str| text.replace(char::is_control, " ");
    let class = model.class_names()?.pop().map(|class| format!(" for {}", plain(&class))).unwrap_or_default();
    let mut table = vec![vec!["column".into(), format!("weight{class}")]];
    table.extend(names.iter().zip(model.weights()).map(|(name, &weight)| vec![plain(name), rounded(weight)]));
    table.push(vec!["(intercept)".into(), rounded(model.intercepts()[0])]);
    Some(table)
}

/// A table's lines, with its first column to the left and the others to the right.
fn aligned(table: &[Vec<String>]) -> Vec<String> {
    let width = |at: usize| table.iter().filter_map(|row| row.get(at)).map(|cell| cell.chars().count()).max();
    let padded = |(at, cell): (usize, &String)| {
        let width = width(at).unwrap_or(0);
        if at == 0 { format!("{cell:<width$}") } else { format!("  {cell:>width$}") }
    };
    table.iter().map(|row| row.iter().enumerate().map(padded).collect::<String>().trim_end().into()).collect()
}

fn counted(count: usize, thing: &str) -> String {
    format!("{count} {thing}{}", if count == 1 { "" } else { "s" })
}

fn rounded(value: f64) -> String {
    with_digits(value, SIGNIFICANT_DIGITS)
}

/// With at least so many significant `digits`, and an exponent only if it is very large or small.
fn with_digits(value: f64, digits: i32) -> String {
    match value.abs() {
        0.0 => "0".into(),
        size @ 1e-4..1e9 => format!("{value:.*}", (digits - 1 - size.log10().floor() as i32).max(0) as usize),
        _ => format!("{value:.*e}", digits as usize - 1),
    }
}
