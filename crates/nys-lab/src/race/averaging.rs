//! One run at a constant learning rate, tested at its average, beside runs whose learning rates decay.

use std::time::Instant;

use anyhow::Result;
use nys_cli::train::Schedule;
use nys_optim::WeightAverage;
use nys_optim::search::{self, LOWEST_RUNG};
use serde::{Deserialize, Serialize};

use super::constant::steps_to;
use super::contender::Contender;
use super::search::Search;
use super::trial::{Run, Trial, evaluate};
use crate::output::{median, name};

/// The decaying runs have a quarter, a half and all of the steps.
const DECAYING_RUNGS: [i32; 3] = [4, 2, 0];
/// The averaged run goes on to this rung, which is 1.41 times the steps.
const LAST_RUNG: i32 = -1;
/// An average that never reaches a loss counts as taking this many times the decaying run's steps.
const NEVER: f64 = 3.0;

/// A row of `averaging.csv`.
#[derive(Debug, Serialize)]
pub struct Row {
    model: String,
    optimizer: &'static str,
    decaying_steps: usize,
    decaying_lr: f64,
    decaying_loss: f64,
    constant_lr: f64,
    /// The average's test loss after as many steps.
    averaged_loss: f64,
    /// Its steps to the decaying run's loss, over that run's.
    pub steps_ratio: f64,
    /// The time of the average's updates, over that of the steps.
    pub time_share: f64,
}

/// What the average of one run reaches on each rung.
#[derive(Serialize, Deserialize)]
pub struct Curve {
    pub test: Vec<f64>,
    /// The geometric mean of its validation losses, at the lengths of the decaying runs.
    validation: f64,
    time_share: f64,
}

/// A row for each length of decaying run, the longest of which has `whole` steps.
pub fn compare(search: &Search, contender: Contender, whole: usize) -> Result<Vec<Row>> {
    let rungs: Vec<i32> = (LAST_RUNG..=LOWEST_RUNG - 2).rev().collect();
    let steps: Vec<usize> = rungs.iter().map(|&rung| search::steps_at(whole, rung)).collect();
    let validated = DECAYING_RUNGS.map(|rung| search::steps_at(whole, rung));
    let first = search.first_trial(contender);
    let constant = Trial { schedule: Schedule::WarmUp, steps: search::steps_at(whole, LAST_RUNG), ..first };
    let curve_of = |rate: f64, seed: u64| curve(search, Trial { rate, seed, ..constant }, &steps, &validated);
    let rate = search::tune_rate(first.rate, |rate| curve_of(rate, 0).map(|curve| curve.validation))?;
    let curves =
        (0..search.seeds_for_checks()).map(|seed| curve_of(rate, seed)).collect::<Result<Vec<_>>>()?;
    let losses: Vec<f64> =
        (0..steps.len()).map(|point| median(curves.iter().map(|curve| curve.test[point]))).collect();

    let row = |(point, _): (usize, &i32)| {
        let decaying = search
            .measure(search.tune_rate(Trial { steps: steps[point], ..first })?, search.seeds_for_checks())?;
        Ok(Row {
            model: name(&search.task),
            optimizer: contender.name(),
            decaying_steps: steps[point],
            decaying_lr: decaying.trial.rate,
            decaying_loss: decaying.median,
            constant_lr: rate,
            averaged_loss: losses[point],
            steps_ratio: Some(steps_to(decaying.median, &steps, &losses) / steps[point] as f64)
                .filter(|ratio| ratio.is_finite())
                .unwrap_or(NEVER),
            time_share: median(curves.iter().map(|curve| curve.time_share)),
        })
    };
    rungs.iter().enumerate().filter(|(_, rung)| DECAYING_RUNGS.contains(rung)).map(row).collect()
}

/// The average of `trial` after each of `steps`. Those that are `validated` count in its validation loss.
pub fn curve(search: &Search, trial: Trial, steps: &[usize], validated: &[usize]) -> Result<Curve> {
    let what = format!("average by {} at {steps:?} and {validated:?}", env!("AVERAGE_FINGERPRINT"));
    search.remember(&what, trial, |loaded, device| {
        let ((mut run, mut batches), mut average) = (trial.start(loaded, device)?, WeightAverage::new());
        let (mut test, mut validation, mut seconds) = (Vec::new(), 1.0, 0.0);
        for &step in steps {
            let update = |run: &Run, _| {
                let start = Instant::now();
                average.update(&run.model)?;
                seconds += start.elapsed().as_secs_f64();
                Ok(())
            };
            let left = step.saturating_sub(run.done);
            run = run.advance(batches.by_ref().take(left), update)?;
            let averaged = average.averaged(&run.model)?;
            let raw = std::mem::replace(&mut run.model, averaged);
            test.push(evaluate(&run, &loaded.task.test, device));
            if validated.contains(&step) {
                validation *= evaluate(&run, &loaded.validation, device).powf(1.0 / validated.len() as f64);
            }
            run.model = raw;
        }
        let validation = if run.diverged { f64::MAX } else { validation };
        Ok(Curve { test, validation, time_share: seconds / run.seconds().max(f64::MIN_POSITIVE) })
    })
}
