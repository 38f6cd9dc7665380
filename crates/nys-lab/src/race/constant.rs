//! Training as most people do: at a constant learning rate that is far below the best.

use anyhow::Result;
use nys_cli::train::Schedule;
use nys_optim::search::LOWEST_RUNG;

use super::contender::Contender;
use super::search::Search;
use super::trial::Trial;
use crate::output::median;

/// The constant learning rate is AdamW's best peak over this. Burn's guide has about that, at 1e-4.
const TIMES_LOWER: f64 = 32.0;

/// How many of AdamW's steps one of NysKron's is worth, at a low constant learning rate. `best` is AdamW's tuned run.
///
/// Both run for the task's steps. The target is the higher of their lowest test losses, which both reach.
pub fn worth_of_a_step(search: &Search, best: Trial) -> Result<f64> {
    let adamw = Trial { rate: best.rate / TIMES_LOWER, schedule: Schedule::Constant, ..best };
    let steps: Vec<usize> = (0..=LOWEST_RUNG).rev().map(|rung| search.steps_at(rung)).collect();
    let curve = |contender| -> Result<Vec<f64>> {
        let of_seed = |seed| search.curve(Trial { contender, seed, ..adamw }, &steps);
        let curves = (0..search.seeds_for_checks()).map(of_seed).collect::<Result<Vec<_>>>()?;
        Ok((0..steps.len()).map(|point| median(curves.iter().map(|curve| curve[point]))).collect())
    };
    let curves = [curve(adamw.contender)?, curve(Contender::NysKron)?];
    let [first, second] = curves.each_ref().map(|curve| curve.iter().copied().fold(f64::MAX, f64::min));
    let [adamw_steps, kron_steps] = curves.map(|curve| steps_to(first.max(second), &steps, &curve));
    Ok(adamw_steps / kron_steps)
}

/// Where the `losses` after so many `steps` first reach `target`. Between two points, they fall in a straight line.
pub fn steps_to(target: f64, steps: &[usize], losses: &[f64]) -> f64 {
    match losses.iter().position(|&loss| loss <= target) {
        None => f64::INFINITY,
        Some(0) => steps[0] as f64,
        Some(point) => {
            let share = (losses[point - 1] - target) / (losses[point - 1] - losses[point]);
            steps[point - 1] as f64 + share * (steps[point] - steps[point - 1]) as f64
        }
    }
}
