//! The proof behind `Converged`: a duality gap.
//!
//! Give each row any slope `a` that its loss can have. With shares `s`, the objective is above its minimum by at
//! most
//!
//! ```text
//! sum(s * (loss(z) + conjugate(a) - a z))  +  |l2 w + sum(s * a * x)|^2 / (2 l2)
//! ```
//!
//! With the true slopes the first term is zero, and the second is that of the gradient. With an intercept the
//! slopes must also add up to zero. So each class's are shrunk by a share that brings this about.
//!
//! Rounding is allowed for by the usual rule that the error of a sum grows with the root of its length.

use crate::loss::LinearLoss;
use crate::math::vectors::{combined_norm, largest, norm};
use crate::objective::mean_loss::{Point, Problem, RowLoss};

/// A bound on `objective / minimum - 1`, from one on `objective - minimum`.
pub(crate) fn relative_gap(objective: f64, excess: f64) -> f64 {
    match objective - excess {
        // No loss here is negative.
        _ if objective == 0.0 => 0.0,
        minimum if minimum > 0.0 => excess / minimum,
        _ => f64::INFINITY,
    }
}

/// A bound on how far the objective at `point` is above its minimum. `l2` must be positive.
pub(crate) fn excess_bound(problem: &Problem, point: &Point, l2: f64) -> f64 {
    let gradient = combined_norm(&point.gradient.weights, &point.model.weights, l2);
    let epsilon = if point.is_rough { f32::EPSILON.into() } else { f64::EPSILON };
    let mut parts = Parts::new(problem, point.loss, &point.model.weights, gradient, epsilon);
    if problem.intercept {
        parts.score_error += f64::EPSILON * largest(&point.model.intercepts);
        balance(problem, point, &mut parts);
    }
    parts.total(problem.loss, point.loss, l2)
}

/// [`excess_bound`] without an intercept, from the length of the objective's `gradient` in f64. The mean loss is at
/// most `loss`.
pub(crate) fn excess_bound_from_gradient(
    problem: &Problem,
    loss: f64,
    weights: &[f64],
    gradient: f64,
    l2: f64,
) -> f64 {
    Parts::new(problem, loss, weights, gradient, f64::EPSILON).total(problem.loss, loss, l2)
}

/// The parts of a gap.
struct Parts {
    /// The first term, but for rounding.
    mismatch: f64,
    /// The length in the second term, rounding included.
    residual: f64,
    /// How far a computed score may be from the true one.
    score_error: f64,
}

impl Parts {
    /// For the true slopes at `weights`, where the objective's `gradient` has this length and the mean loss is
    /// at most `loss`. The pass rounded by `epsilon`.
    fn new(problem: &Problem, loss: f64, weights: &[f64], gradient: f64, epsilon: f64) -> Self {
        let features = problem.features();
        let row_rounding = epsilon * features.length_bound();
        Self {
            mismatch: 0.0,
            residual: gradient
                + row_rounding * (problem.rows() as f64).sqrt() * mean_slope(problem.loss, loss),
            score_error: row_rounding * (features.widest_row() as f64).sqrt() * norm(weights),
        }
    }

    fn total(&self, kind: LinearLoss, loss: f64, l2: f64) -> f64 {
        let rounding = wrong_score_cost(kind, loss, self.score_error);
        let excess = self.mismatch + rounding + self.residual.powi(2) / (2.0 * l2);
        if excess.is_nan() { f64::INFINITY } else { excess }
    }
}

/// A bound on the mean length of the rows' slopes, from their mean `loss`.
pub(crate) fn mean_slope(kind: LinearLoss, loss: f64) -> f64 {
    match kind {
        LinearLoss::Logistic | LinearLoss::Softmax => 2f64.sqrt() * loss.min(1.0),
        LinearLoss::SquaredHinge | LinearLoss::LeastSquares => 2.0 * loss.sqrt(),
    }
}

/// What slopes taken at scores that are off by `error` add to a gap, at this mean `loss`.
pub(crate) fn wrong_score_cost(kind: LinearLoss, loss: f64, error: f64) -> f64 {
    let half_curvature = match kind {
        // Their curvature is at most four times the loss, and changes by at most `exp(2 error)`.
        LinearLoss::Logistic | LinearLoss::Softmax => (2.0 * loss * (2.0 * error).exp()).min(1.0),
        LinearLoss::SquaredHinge | LinearLoss::LeastSquares => 1.0,
    };
    half_curvature * error * error
}

/// Adds to `parts` what it costs to make the slopes add up to zero.
///
/// Rows fall into groups: by class or, for a single score, by their slope's sign. Shrinking a row's slope by a
/// share `t` costs `t^2 loss` for the quadratic losses. For the others it costs a Kullback-Leibler divergence,
/// which is at most `t loss` by convexity, and at most the chi-square distance `t^2 (exp(loss) - 1)`.
fn balance(problem: &Problem, point: &Point, parts: &mut Parts) {
    let groups = problem.outputs.max(2);
    let (mut flows, mut sums) = (vec![0.0; groups * groups], vec![GroupSums::default(); groups]);
    problem.for_each_row(&point.scores, |RowLoss { row, share, loss, slopes, .. }| {
        let (group, size);
        if let [slope] = slopes {
            (group, size) = (usize::from(*slope > 0.0), slope.abs());
            flows[group * groups + 1 - group] += share * size;
        } else {
            (group, size) = (problem.targets[row] as usize, norm(slopes));
            flows[group * groups..].iter_mut().zip(slopes).for_each(|(flow, slope)| *flow += share * slope);
        }
        sums[group].add(problem.loss, share, loss, size);
    });
    for (kept, sums) in balancing_factors(flows, groups).into_iter().zip(sums) {
        let shrink = (1.0 - kept + f64::EPSILON * (problem.rows() as f64).sqrt()).min(1.0);
        parts.mismatch += shrink.powi(2) * sums.quadratic + shrink * sums.linear;
        parts.residual += shrink * sums.slopes * problem.features().tight_length_bound();
    }
}

/// Above this loss, the chi-square distance is too large to be of use.
const LARGE_LOSS: f64 = 12.0;

/// What shrinking a group's slopes by `t` costs: `t^2 quadratic + t linear`; and their total length.
#[derive(Clone, Default)]
struct GroupSums {
    quadratic: f64,
    linear: f64,
    slopes: f64,
}

impl GroupSums {
    fn add(&mut self, kind: LinearLoss, share: f64, loss: f64, slope: f64) {
        self.slopes += share * slope;
        match kind {
            LinearLoss::SquaredHinge | LinearLoss::LeastSquares => self.quadratic += share * loss,
            _ if loss > LARGE_LOSS => self.linear += share * loss,
            _ => self.quadratic += share * loss.exp_m1(),
        }
    }
}

/// Factors from 0 to 1 under which as much flows into each group as out of it. `flows` is `[from, to]`, and
/// its diagonal is ignored.
///
/// They are a Markov chain's stationary distribution, by the method of Grassmann, Taksar and Heyman (1985),
/// which subtracts nothing. Where that fails, all are 0, which balances too.
fn balancing_factors(mut flows: Vec<f64>, groups: usize) -> Vec<f64> {
    for last in (1..groups).rev() {
        let (earlier, own) = flows.split_at_mut(last * groups);
        let outflow = own[..last].iter().sum::<f64>().max(f64::MIN_POSITIVE);
        for row in earlier.chunks_mut(groups) {
            row[last] /= outflow;
            let through = row[last];
            row.iter_mut().zip(&own[..last]).for_each(|(flow, onward)| *flow += through * onward);
        }
    }
    let mut factors = vec![1.0];
    for group in 1..groups {
        factors.push(
            factors.iter().enumerate().map(|(from, factor)| factor * flows[from * groups + group]).sum(),
        );
    }
    let top = largest(&factors);
    let is_sound = factors.iter().all(|factor| factor.is_finite());
    factors.iter().map(|factor| if is_sound { factor / top } else { 0.0 }).collect()
}
