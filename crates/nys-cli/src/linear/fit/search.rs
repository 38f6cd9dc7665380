//! Running the fit, the path or the cross-validation that the options ask for, with its progress shown.

use std::ops::ControlFlow;
use std::time::Instant;

use anyhow::{Context, Result};
use burn::tensor::Device;
use nys_linear::{CrossValidation, Dataset, Error, Fit, LinearModelConfig, Report, Stop, Trial};
use serde::Serialize;
use serde_json::json;

use super::args::Args;
use crate::output::{print_line, progress_bar, say};

/// The best strength may lie beyond an end of a search, if the last step to that end lowered the loss by this share.
const STILL_FALLING: f64 = 1e-4;

pub(super) struct Outcome {
    /// The fit to keep.
    pub fit: Fit,
    pub seconds: f64,
    /// Empty for a single fit.
    pub path: Vec<PathRow>,
}

/// The result at one strength.
#[derive(Default, Serialize)]
pub(super) struct PathRow {
    pub lambda: f64,
    pub converged: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub objective: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub train_error: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub test_error: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_out_loss: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub held_out_error: Option<f64>,
}

/// As `--lambda` takes it, with up to three digits.
pub(super) fn strength(l2: f64) -> String {
    let short: f64 = format!("{l2:.2e}").parse().unwrap_or(l2);
    if short == 0.0 { "0".into() } else { format!("{short:e}") }
}

pub(super) fn search(
    args: &Args,
    config: &LinearModelConfig,
    train: &Dataset,
    test: Option<&Dataset>,
    device: &Device,
) -> Result<Outcome> {
    let outcome = match (args.cross_validation(), args.strengths()) {
        (Some(validation), _) => cross_validate(args, &validation, config, train, device),
        (None, [_]) => fit_once(args, config, train, device),
        (None, strengths) => fit_path(strengths, config, train, test, device),
    };
    outcome.with_context(|| format!("cannot fit {}", args.data.display()))
}

fn fit_once(args: &Args, config: &LinearModelConfig, train: &Dataset, device: &Device) -> Result<Outcome> {
    let (bar, start, mut epochs) = (progress_bar(args.epochs), Instant::now(), 0);
    let result = config.fit_observed(train, device, |report| {
        epochs = report.epochs;
        bar.set_position(epochs as u64);
        bar.set_message(describe(report));
        if args.verbose {
            bar.suspend(|| say!("{epochs:>4} {:8.4} s  {}", start.elapsed().as_secs_f64(), describe(report)));
        }
        ControlFlow::Continue(())
    });
    let seconds = start.elapsed().as_secs_f64();
    bar.finish_and_clear();
    if args.json && matches!(result, Err(Error::Optimizer(nys_core::Error::NonFinite(_)))) {
        let summary = json!({"objective": null, "converged": false, "stop": "diverged", "epochs": epochs, "fit_seconds": seconds});
        print_line(summary)?;
    }
    Ok(Outcome { fit: result?, seconds, path: Vec::new() })
}

fn describe(report: &Report) -> String {
    let Report { loss, rank, damping, step_size, .. } = report;
    let (gap, products) = (report.gap.unwrap_or(f64::INFINITY), report.evaluations.products);
    let undone = if report.undone { ", undone" } else { "" };
    format!(
        "objective {loss:.9}, gap < {gap:.1e}, rank {rank}, damping {damping:.1e}, step {step_size:.2}, {products} products{undone}"
    )
}

fn fit_path(
    strengths: &[f64],
    config: &LinearModelConfig,
    train: &Dataset,
    test: Option<&Dataset>,
    device: &Device,
) -> Result<Outcome> {
    let (bar, start) = (progress_bar(strengths.len()), Instant::now());
    let fits = config.fit_path(train, strengths, device, |fit| {
        bar.inc(1);
        bar.set_message(format!("lambda {:.1e}", fit.l2));
        ControlFlow::Continue(())
    });
    let seconds = start.elapsed().as_secs_f64();
    bar.finish_and_clear();
    let mut fits = fits?;
    let row = |fit: &Fit| PathRow {
        lambda: fit.l2,
        converged: fit.report.stop == Some(Stop::Converged),
        objective: Some(fit.report.loss),
        train_error: fit.model.error(train).ok(),
        test_error: test.and_then(|test| fit.model.error(test).ok()),
        ..PathRow::default()
    };
    let path = fits.iter().map(row).collect();
    let last =
        fits.iter().position(|fit| Some(&fit.l2) == strengths.last()).context("no strength was given")?;
    Ok(Outcome { fit: fits.swap_remove(last), seconds, path })
}

fn cross_validate(
    args: &Args,
    validation: &CrossValidation,
    config: &LinearModelConfig,
    train: &Dataset,
    device: &Device,
) -> Result<Outcome> {
    let (bar, start) = (progress_bar(0), Instant::now());
    let selection =
        validation.run(config, train, device, |Trial { l2, loss, error, remaining, rbf_gamma, .. }| {
            let width = rbf_gamma.map(|gamma| format!("gamma {gamma:.2e}, ")).unwrap_or_default();
            let line = format!("{width}lambda {l2:.1e}: held-out loss {loss:.5}, error {error:.5}");
            if args.verbose {
                bar.suspend(|| say!("{line}"));
            }
            bar.inc(1);
            bar.set_length(bar.position() + *remaining as u64);
            bar.set_message(line);
            ControlFlow::Continue(())
        });
    let seconds = start.elapsed().as_secs_f64();
    bar.finish_and_clear();
    let selection = selection?;
    let (trials, chosen) = (&selection.trials, selection.fit.l2);
    if let [first, .., last] = &trials[..]
        && let Some(inner) = (first.l2 == chosen)
            .then(|| &trials[1])
            .or((last.l2 == chosen).then(|| &trials[trials.len() - 2]))
        && inner.loss > (1.0 + STILL_FALLING) * first.loss.min(last.loss)
    {
        let (side, factor): (_, f64) =
            if first.l2 == chosen { ("strongest", 10.0) } else { ("weakest", 0.1) };
        let [best, beyond, further] = [0, 1, 2].map(|decades| strength(chosen * factor.powi(decades)));
        say!(
            "warning: the best lambda, {best}, is the {side} of those tried. To look beyond it, give \
             --lambda {best},{beyond},{further} with --folds 5"
        );
    }
    let row = |trial: &Trial| PathRow {
        lambda: trial.l2,
        converged: trial.converged,
        held_out_loss: Some(trial.loss),
        held_out_error: Some(trial.error),
        ..PathRow::default()
    };
    Ok(Outcome { path: trials.iter().map(row).collect(), fit: selection.fit, seconds })
}
