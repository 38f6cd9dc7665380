//! `nys-lab fit`: linear and kernel models.

mod args;
mod files;
mod search;

use anyhow::{Context, Result, ensure};
use nys_linear::{Dataset, Fit, LinearModelConfig, Stop};
use serde_json::{Value, json};

pub use args::{Args, LossName, Preset};

use crate::data::linear::read_linear;
use crate::output::{peak_memory, print_summary, warn_of_unseen_labels};
use crate::paths::check_outputs;
use args::solver_name;
use search::{Outcome, search};

/// Runs the command.
pub fn run(args: &Args) -> Result<()> {
    let config = args.config();
    args.strengths().iter().try_for_each(|&l2| config.clone().with_l2(l2).validate())?;
    config.validate()?;
    args.cross_validation().iter().try_for_each(|search| search.validate())?;
    ensure!(
        args.plot.is_none() || args.strengths().len() != 1,
        "--plot needs several strengths, or --lambda auto"
    );
    check_outputs(&args.inputs(), &args.outputs())?;
    let device = args.backend.unwrap_or_default().device()?;
    let (train, test) = read_linear(&args.data, args.test.as_deref())?;

    let outcome = search(args, &config, &train, test.as_ref(), &device)?;
    let fit = &outcome.fit;
    if let Some(advice) = fit.advice {
        let verdict = if fit.report.stop == Some(Stop::Converged) { "warning" } else { "not converged" };
        eprintln!("{verdict}: {advice}");
    }
    // Whatever fails from here on, all that can be written and reported is.
    let written = files::write_all(args, &outcome);
    test.iter().for_each(|test| warn_of_unseen_labels(&fit.model, test));
    let test_error = test.map(|test| fit.model.error(&test)).transpose();
    print_summary(&summary(&config, &outcome, &train, *test_error.as_ref().unwrap_or(&None))?, args.json)?;
    test_error.context("cannot evaluate on the test data")?;
    written
}

fn summary(
    config: &LinearModelConfig,
    outcome: &Outcome,
    train: &Dataset,
    test_error: Option<f64>,
) -> Result<Value> {
    let Fit { model, report, solver, batch_size, l2, .. } = &outcome.fit;
    Ok(json!({
        "objective": model.objective(&config.weigh(train)?, *l2)?,
        "lambda": l2,
        "converged": report.stop == Some(Stop::Converged),
        "stop": report.stop.map(|stop| format!("{stop:?}")),
        "gap_bound": report.gap,
        "epochs": report.epochs,
        "fit_seconds": outcome.seconds,
        "optimizer": solver_name(*solver),
        "rank": report.rank,
        "damping": report.damping,
        "lr": report.step_size,
        "batch_size": batch_size,
        "full_gradients": report.evaluations.full,
        "curvature_products": report.evaluations.products,
        "peak_memory_bytes": peak_memory(),
        "rows": train.features().rows(),
        "features": train.features().columns(),
        "test_error": test_error,
        "test_accuracy": test_error.filter(|_| !model.classes().is_empty()).map(|error| 1.0 - error),
        "path": (!outcome.path.is_empty()).then_some(&outcome.path),
    }))
}
