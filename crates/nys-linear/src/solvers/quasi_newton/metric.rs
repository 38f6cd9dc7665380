//! What the quasi-Newton method starts each step from.

use nys_core::{Result, Seed};

use crate::objective::mean_loss::{ModelWeights, Point, Problem, RowLoss};

/// A sketch of the Hessian, and its inverse. The penalty only shifts a sketch, so one serves every l2 strength.
pub(in crate::solvers) trait Metric {
    /// Rough nanoseconds of the next sketch.
    fn next_cost(&self) -> f64;

    /// Sketches the Hessian at `point`, more finely than the last time.
    fn sketch(&mut self, point: &Point) -> Result<()>;

    /// Inverts the sketch with `l2` added. Returns false if there is none, or it is not finite.
    fn invert(&mut self, l2: f64) -> Result<bool>;

    /// The inverse times `vector`.
    fn apply(&self, vector: ModelWeights) -> Result<ModelWeights>;

    /// The inverse times each of two vectors.
    fn apply_to_both(&self, [first, second]: [ModelWeights; 2]) -> Result<[ModelWeights; 2]> {
        Ok([self.apply(first)?, self.apply(second)?])
    }

    fn rank(&self) -> usize;
}

/// For each output, about so many `samples` of the rows, each with its weight in that output's Hessian at
/// `scores`. A row's chance follows its curvature, and the expected sum is the whole one.
pub(in crate::solvers) fn sample_rows(
    problem: &Problem,
    scores: &[f64],
    samples: usize,
    seed: Seed,
) -> Vec<Vec<(usize, f64)>> {
    let mut each_output: Vec<_> = (0..problem.outputs).map(|_| Vec::with_capacity(problem.rows())).collect();
    problem.for_each_row(scores, |RowLoss { row, share, hessian_terms, .. }| {
        for (rows, &term) in each_output.iter_mut().zip(hessian_terms) {
            let curvature = share * if problem.outputs > 1 { term * (1.0 - term) } else { term };
            if curvature > 0.0 {
                rows.push((row, curvature));
            }
        }
    });
    for (output, rows) in (0..).zip(&mut each_output).filter(|_| samples < problem.rows()) {
        let least_weight = rows.iter().map(|(_, weight)| weight).sum::<f64>() / samples as f64;
        let seed = seed.child(output);
        rows.retain_mut(|(row, weight)| {
            let draw = (seed.child(*row as u64).value() >> 32) as f64 / f64::from(u32::MAX);
            let is_kept = draw * least_weight < *weight;
            *weight = weight.max(least_weight);
            is_kept
        });
    }
    each_output
}
