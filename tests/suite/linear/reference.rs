//! A dense f64 Newton solver for every loss, with sample weights and any quadratic penalty.

use faer::Mat;
use nys_linear::LinearLoss;

use crate::support::dense::{Matrix, solve};

/// `sum(share * loss(design * u)) + trace(u' penalty u) / 2`, for `u` of `[width, outputs]`.
pub struct Reference {
    pub design: Matrix,
    /// +1 or -1, a value, or for softmax a class counted from 0.
    pub targets: Vec<f64>,
    pub shares: Vec<f64>,
    pub loss: LinearLoss,
    pub outputs: usize,
    pub penalty: Matrix,
}

impl Reference {
    /// A row's loss, slopes and Hessian.
    pub fn row(&self, row: usize, scores: &[f64]) -> (f64, Vec<f64>, Matrix) {
        let (target, score) = (self.targets[row], scores[0]);
        let single = |loss, slope, second| (loss, vec![slope], Mat::from_fn(1, 1, |_, _| second));
        match (self.loss, target * score) {
            (LinearLoss::Logistic, margin) => {
                let (wrong, right) = (1.0 / (1.0 + margin.exp()), 1.0 / (1.0 + (-margin).exp()));
                single((-margin).max(0.0) + (-margin.abs()).exp().ln_1p(), -target * wrong, wrong * right)
            }
            (LinearLoss::SquaredHinge, margin @ ..1.0) => {
                single((1.0 - margin).powi(2), -2.0 * target * (1.0 - margin), 2.0)
            }
            (LinearLoss::SquaredHinge, _) => single(0.0, 0.0, 0.0),
            (LinearLoss::LeastSquares, _) => single(0.5 * (score - target).powi(2), score - target, 1.0),
            _ => {
                let own = target as usize;
                let odds: Vec<f64> =
                    scores.iter().map(|score| (score - scores[own]).min(600.0).exp()).collect();
                let others: f64 =
                    (0..odds.len()).filter(|&class| class != own).map(|class| odds[class]).sum();
                let chance = |class: usize| odds[class] / (1.0 + others);
                let slope = |class| if class == own { -others / (1.0 + others) } else { chance(class) };
                let hessian =
                    Mat::from_fn(odds.len(), odds.len(), |a, b| chance(a) * (f64::from(a == b) - chance(b)));
                (others.ln_1p(), (0..odds.len()).map(slope).collect(), hessian)
            }
        }
    }

    /// The objective, and its gradient and Hessian in the columns of `u`, one after another.
    fn at(&self, u: &Matrix) -> (f64, Matrix, Matrix) {
        let (width, scores, pull) = (u.nrows(), &self.design * u, &self.penalty * u);
        let size = width * self.outputs;
        let mut value = 0.5 * (0..self.outputs).map(|k| u.col(k).transpose() * pull.col(k)).sum::<f64>();
        let mut gradient = Mat::from_fn(size, 1, |at, _| pull[(at % width, at / width)]);
        let of_penalty =
            |a: usize, b: usize| f64::from(a / width == b / width) * self.penalty[(a % width, b % width)];
        let mut hessian = Mat::from_fn(size, size, of_penalty);
        for (row, share) in self.shares.iter().enumerate() {
            let (loss, slopes, second) = self.row(row, &scores.row(row).iter().copied().collect::<Vec<_>>());
            let x = |at: usize| self.design[(row, at % width)];
            value += share * loss;
            for a in 0..size {
                gradient[(a, 0)] += share * slopes[a / width] * x(a);
                (0..size)
                    .for_each(|b| hessian[(a, b)] += share * second[(a / width, b / width)] * x(a) * x(b));
            }
        }
        (value, gradient, hessian)
    }

    /// The lowest objective that damped Newton steps find. It is never below the minimum.
    pub fn lowest(&self) -> f64 {
        let width = self.design.ncols();
        let mut u = Mat::zeros(width, self.outputs);
        let (mut value, mut gradient, mut hessian) = self.at(&u);
        for _ in 0..400 {
            let size = hessian.nrows();
            let scale = |at: usize| (hessian[(at, at)] + 1e-300).powf(-0.5);
            // Softmax is flat along the sum of its scores.
            let scaled = Mat::from_fn(size, size, |a, b| {
                hessian[(a, b)] * scale(a) * scale(b) + 1e-13 * f64::from(a == b)
            });
            let step = solve(&scaled, &Mat::from_fn(size, 1, |at, _| gradient[(at, 0)] * scale(at)));
            let step =
                Mat::from_fn(width, self.outputs, |j, k| step[(k * width + j, 0)] * scale(k * width + j));
            let promise: f64 = (0..size).map(|at| gradient[(at, 0)] * step[(at % width, at / width)]).sum();
            if promise.abs() < 1e-13 * value {
                break;
            }
            let trials = (0..60).map(|halvings| &u - &step * 0.5f64.powi(halvings));
            let Some((next, found)) =
                trials.map(|trial| (trial.clone(), self.at(&trial))).find(|(_, at)| at.0 < value)
            else {
                break;
            };
            (u, (value, gradient, hessian)) = (next, found);
        }
        value
    }
}

/// `sum(a * b)` with the rounding of every product and sum carried along.
pub fn exact_dot(pairs: impl Iterator<Item = (f64, f64)>) -> f64 {
    let mut terms: Vec<f64> = pairs.flat_map(|(a, b)| [a * b, a.mul_add(b, -(a * b))]).collect();
    // Each round gathers the sum in the last term, and leaves the errors in the others.
    for _ in 0..3 {
        for at in 1..terms.len() {
            let (a, b) = (terms[at - 1], terms[at]);
            let (large, small) = if a.abs() > b.abs() { (a, b) } else { (b, a) };
            terms[at] = large + small;
            terms[at - 1] = small - (terms[at] - large);
        }
    }
    terms.iter().sum()
}
