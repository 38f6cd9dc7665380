//! `Converged` and every reported gap, against a reference that works in well-scaled variables.

use faer::Mat;
use nys_linear::*;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::reference::{Reference, exact_dot};
use super::sparse;
use crate::support::dense::{Matrix, entries, gaussian};
use crate::support::{normals, wide_device};

const COLUMNS: usize = 4;
const TOLERANCE: f64 = 1e-6;

/// Column `j` is `2^scales[j] * (z + shift)` for a standard normal `z`.
#[derive(Debug, Clone)]
struct Case {
    seed: u64,
    rows: usize,
    loss: LinearLoss,
    l2: f64,
    intercept: bool,
    /// Whether the first row alone is in the last class.
    rare: bool,
    weighted: bool,
    scales: [i32; COLUMNS],
    shift: f64,
}

fn cases(rows: usize, rare: bool, most_shift: i32) -> impl Strategy<Value = Case> {
    use LinearLoss::*;
    let scales = prop_oneof![
        Just([0; COLUMNS]),
        [-20..=60, -20..=60, -4..=4, -4..=4],
        (0..=60).prop_map(|all| [all; COLUMNS])
    ];
    let shift = prop_oneof![Just(0.0), (0..=most_shift).prop_map(|power| 10f64.powi(power))];
    let losses = select(vec![Logistic, SquaredHinge, LeastSquares, Softmax]);
    (0..1000u64, losses, -10..=10, any::<[bool; 2]>(), scales, shift).prop_map(
        move |(seed, loss, power, [intercept, weighted], scales, shift)| {
            // Without an intercept, the reference can take a shift out only of columns with one scale.
            let scales = if shift > 0.0 && !intercept { [scales[0]; COLUMNS] } else { scales };
            Case { seed, rows, loss, l2: 10f64.powi(power), intercept, rare, weighted, scales, shift }
        },
    )
}

pub(super) fn check<S: Strategy>(
    count: u32,
    strategy: S,
    test: impl Fn(S::Value) -> std::result::Result<(), TestCaseError>,
) {
    let count = std::env::var("NYS_PROPERTY_CASES").map_or(count, |count| count.parse().unwrap());
    let config = Config { cases: count, max_shrink_iters: 40, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    runner.run(&strategy, test).unwrap_or_else(|failure| panic!("{failure}"));
}

struct Built {
    x: Matrix,
    data: Dataset,
    reference: Reference,
    l2: f64,
}

impl Case {
    fn build(&self) -> Built {
        let (rows, z) = (self.rows, gaussian(self.seed, self.rows, COLUMNS));
        let unscaled = Mat::from_fn(rows, COLUMNS, |i, j| z[(i, j)] + self.shift);
        let x = Mat::from_fn(rows, COLUMNS, |i, j| unscaled[(i, j)] * 2f64.powi(self.scales[j]));
        let noise = normals(self.seed + 1, rows);
        let target = |row: usize| {
            let score = z[(row, 0)] - 0.5 * z[(row, 2)] + noise[row];
            match self.loss {
                LinearLoss::LeastSquares => score,
                LinearLoss::Softmax if self.rare => {
                    if row == 0 {
                        2.0
                    } else {
                        f64::from(score > 0.0)
                    }
                }
                LinearLoss::Softmax => f64::from(score > -0.5) + f64::from(score > 0.7),
                _ => {
                    if self.rare && row == 0 || !self.rare && score > 0.5 {
                        1.0
                    } else {
                        -1.0
                    }
                }
            }
        };
        let targets: Vec<f64> = (0..rows).map(target).collect();
        let weight = |row: usize| if self.weighted { [1.0, 0.0, 30.0, 0.01][row % 4] } else { 1.0 };
        let weights: Vec<f64> = (0..rows).map(weight).collect();
        let features = if self.seed.is_multiple_of(2) {
            sparse(&x)
        } else {
            Features::dense_f64(entries(&x), COLUMNS).unwrap()
        };
        let data = Dataset::new(features, targets.clone()).unwrap().with_sample_weights(&weights).unwrap();

        // The weights are `to_weights * u`, and the scores `design * u`. Every subtraction is exact for large shifts.
        let (width, by_first) = (COLUMNS + usize::from(self.intercept), !self.intercept && self.shift > 0.0);
        let design = Mat::from_fn(rows, width, |i, j| match j {
            COLUMNS => 1.0,
            0 if by_first => unscaled[(i, 0)] / self.shift,
            _ if by_first => unscaled[(i, j)] - unscaled[(i, 0)],
            _ => unscaled[(i, j)] - self.shift,
        });
        let to_weights = Mat::from_fn(COLUMNS, width, |i, j| {
            let own = match (i, j) {
                (0, 0) if by_first => self.shift.recip(),
                (0, _) if by_first => -1.0,
                _ => f64::from(i == j),
            };
            own / 2f64.powi(self.scales[i])
        });
        let total: f64 = weights.iter().sum();
        let reference = Reference {
            design,
            targets,
            shares: weights.iter().map(|weight| weight / total).collect(),
            loss: self.loss,
            outputs: if self.loss == LinearLoss::Softmax { 3 } else { 1 },
            penalty: to_weights.transpose() * &to_weights * self.l2,
        };
        Built { x, data, reference, l2: self.l2 }
    }

    fn config(&self) -> LinearModelConfig {
        LinearModelConfig::new().with_loss(self.loss).with_l2(self.l2).with_intercept(self.intercept)
    }
}

impl Built {
    /// The objective at `model`, with exact scores.
    fn objective(&self, model: &LinearModel) -> f64 {
        let of_row = |(row, share): (usize, &f64)| {
            let score = |(weights, &intercept): (&[f64], &f64)| {
                exact_dot(
                    self.x.row(row).iter().copied().zip(weights.iter().copied()).chain([(1.0, intercept)]),
                )
            };
            let scores: Vec<f64> =
                model.weights().chunks(COLUMNS).zip(model.intercepts()).map(score).collect();
            share * self.reference.row(row, &scores).0
        };
        let loss: f64 = self.reference.shares.iter().enumerate().map(of_row).sum();
        loss + 0.5 * self.l2 * model.weights().iter().map(|weight| weight * weight).sum::<f64>()
    }

    /// Fails if `fit` claims more than is true. Returns its true gap.
    fn check_claims(&self, fit: &Fit) -> std::result::Result<f64, TestCaseError> {
        let (gap, bound) = (self.objective(&fit.model) / self.reference.lowest() - 1.0, fit.report.gap);
        prop_assert!(bound.is_none_or(|bound| gap <= bound + 1e-10), "gap {gap:e}, {:?}", fit.report);
        let is_proven = bound.is_some_and(|bound| bound <= TOLERANCE);
        prop_assert_eq!(fit.report.stop == Some(Stop::Converged), is_proven, "{:?}", fit.report);
        prop_assert!(is_proven || fit.advice.is_some());
        Ok(gap)
    }
}

fn converges(case: Case) -> std::result::Result<(), TestCaseError> {
    let built = case.build();
    let fit = case.config().fit(&built.data, &wide_device()).unwrap();
    let gap = built.check_claims(&fit)?;
    // So small a hinge has margins that differ from 1 only in their last digits.
    let is_lost_in_rounding = case.loss == LinearLoss::SquaredHinge && fit.report.loss < 1e-14;
    let is_converged = fit.report.stop == Some(Stop::Converged);
    prop_assert!(is_converged || is_lost_in_rounding && gap <= TOLERANCE, "gap {gap:e}, {:?}", fit.report);
    prop_assert!(gap > -TOLERANCE, "the reference is short of the minimum by {gap:e}");
    Ok(())
}

#[test]
fn fits_converge_and_say_so_at_any_scale_and_strength() {
    check(300, cases(160, false, 8), converges);
}

#[test]
fn fits_converge_with_one_positive_in_ten_thousand() {
    check(16, cases(10_000, true, 6), converges);
}

#[test]
fn no_shift_makes_a_false_proof() {
    check(200, cases(160, false, 18), |case| {
        let built = case.build();
        built.check_claims(&case.config().fit(&built.data, &wide_device()).unwrap()).map(drop)
    });
}

#[test]
fn every_solvers_gap_is_a_bound_at_every_epoch() {
    use Solver::*;
    let solvers = select(vec![Sgd, Svrg, NewtonCg, QuasiNewton, Dual, Newton]);
    check(
        400,
        (any::<bool>().prop_flat_map(|rare| cases(160, rare, 18)), solvers, 1..14usize),
        |(case, solver, epochs)| {
            let built = case.build();
            match case.config().with_solver(solver).with_max_epochs(epochs).fit(&built.data, &wide_device()) {
                Ok(fit) => built.check_claims(&fit).map(drop),
                Err(Error::Solver(_)) if solver == Dual && case.loss == LinearLoss::Softmax => Ok(()),
                Err(error) => Err(TestCaseError::fail(error.to_string())),
            }
        },
    );
}

#[test]
fn a_tiny_loss_at_huge_margins_is_proven() {
    let (loss, scales) = (LinearLoss::Logistic, [39; COLUMNS]);
    let (intercept, rare, weighted) = (true, true, false);
    converges(Case { seed: 263, rows: 10_000, loss, l2: 1.0, intercept, rare, weighted, scales, shift: 0.0 })
        .unwrap();
}
