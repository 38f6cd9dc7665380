//! `nys fit`: linear and kernel models.

mod args;
mod files;
mod input;
mod search;
mod summary;

use anyhow::{Context, Result, ensure};
use nys_linear::Stop;

pub use args::{Args, LossName, Preset};

use crate::output::{print_line, say, warn_of_unseen_labels};
use crate::paths::check_outputs;
use input::Input;
use search::search;
use summary::{Score, Summary};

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
    ensure!(args.target.is_some() || !args.dialect.is_given(), "the options for a table need --target");
    check_outputs(&args.inputs(), &args.outputs())?;
    let device = args.backend.unwrap_or_default().device()?;
    let input = Input::read(args)?;
    let config = input.complete(args, config)?;

    let outcome = search(args, &config, &input.train, input.test.as_ref(), &device)?;
    let fit = &outcome.fit;
    if let Some(advice) = fit.advice {
        let verdict = if fit.report.stop == Some(Stop::Converged) { "warning" } else { "not converged" };
        say!("{verdict}: {advice}");
    }
    // Whatever fails from here on, all that can be written and reported is.
    let written = files::write_all(args, &outcome);
    // A table's reader has named its unseen classes.
    input
        .test
        .iter()
        .filter(|_| input.table.is_none())
        .for_each(|test| warn_of_unseen_labels(&fit.model, test));
    let test = input.test.as_ref().map(|test| Score::new(&fit.model, &input.train, test)).transpose();
    let summary = Summary::new(&config, &input, &outcome, test.as_ref().ok().and_then(Option::as_ref))?;
    if args.json { print_line(summary.json()) } else { print_line(summary.text()) }?;
    test.context("cannot evaluate on the test data")?;
    written
}
