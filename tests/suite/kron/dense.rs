//! A matrix's step against the formulas of `docs/explanation/method.md`, in dense f64 with faer's QR.

use burn::tensor::{DType, Device};
use faer::Mat;
use nys_optim::NysKronState;

use super::{config, fields, updates};
use crate::support::dense::*;
use crate::support::{assert_near, device, wide_device};

const SHORT: usize = 14;
const LONG: usize = 19;
const TRACKED: usize = 8;
const RANK: usize = 5;
const BETA_1: f64 = 0.9;
const BETA_2: f64 = 0.999;

fn each(a: &Matrix, b: &Matrix, formula: impl Fn(f64, f64) -> f64) -> Matrix {
    Mat::from_fn(a.nrows(), a.ncols(), |i, j| formula(a[(i, j)], b[(i, j)]))
}

fn squared(matrix: &Matrix) -> Matrix {
    each(matrix, matrix, |a, b| a * b)
}

/// Orthonormal columns that each keep their sign, and the lengths on the triangle's diagonal.
fn orthonormal(columns: &Matrix) -> (Matrix, Vec<f64>) {
    let basis = columns.qr().compute_thin_Q();
    let lengths: Vec<f64> = (0..columns.ncols()).map(|j| basis.col(j).transpose() * columns.col(j)).collect();
    let signs: Vec<f64> = lengths.iter().map(|length| length.signum()).collect();
    (basis * diagonal(&signs), lengths.into_iter().map(f64::abs).collect())
}

/// Decayed sums of the mean squares of each row, `[short, 1]`, and of each column, `[long, 1]`.
struct Margins(Matrix, Matrix);

impl Margins {
    /// Adds `squares`, and returns each entry's root mean square: with the columns' old sums, and with their new.
    fn sizes(&mut self, squares: &Matrix, count: f64) -> [Matrix; 2] {
        let old_columns = self.1.clone();
        self.0 = &self.0 * BETA_2 + squares * Mat::full(LONG, 1, 1.0 / LONG as f64);
        self.1 = &self.1 * BETA_2 + squares.transpose() * Mat::full(SHORT, 1, 1.0 / SHORT as f64);
        let mean = self.0.sum() / SHORT as f64;
        [&old_columns, &self.1].map(|columns| {
            Mat::from_fn(SHORT, LONG, |i, j| (self.0[(i, 0)] * columns[(j, 0)] / mean / count).sqrt())
        })
    }
}

/// The rule's state for a `[short, long]` matrix. Bases have their vectors in columns.
struct Reference {
    steps: i32,
    momentum: Matrix,
    usual_energy: f64,
    /// The recent means of the squared norm's excess, and of itself.
    recent: [f64; 2],
    agreement: f64,
    momentum_energy: f64,
    whole: Margins,
    rest: Margins,
    directions: Matrix,
    energies: Vec<f64>,
    squares_along: Matrix,
    test_vectors: Matrix,
    first_vectors: Matrix,
    /// Whether a spike was clipped in a swing and outside one, the persistence lay between its limits, an entry
    /// met each of its two, and the burstiness lay between its own.
    seen: [bool; 6],
}

impl Reference {
    /// Goes on from `state`, which has taken two steps.
    fn new(state: &NysKronState, is_transposed: bool) -> Self {
        let fields = fields(state);
        let read =
            |name: &str| from_rows(&fields[name].try_to_vec_as::<f64>().unwrap(), fields[name].shape()[2]);
        let turned = |name: &str| read(name).transpose().to_owned();
        Self {
            steps: 2,
            momentum: if is_transposed { turned("momentum") } else { read("momentum") },
            usual_energy: read("usual_energy")[(0, 0)],
            recent: ["recent_excess", "recent_squared_norm"].map(|name| read(name)[(0, 0)]),
            agreement: read("agreement")[(0, 0)],
            momentum_energy: read("momentum_squared_norm")[(0, 0)],
            whole: Margins(turned("whole_short"), turned("whole_long")),
            rest: Margins(turned("rest_short"), turned("rest_long")),
            directions: turned("directions"),
            energies: entries(&read("energies")),
            squares_along: turned("squares_along"),
            test_vectors: turned("test_vectors"),
            first_vectors: turned("first_vectors"),
            seen: [false; 6],
        }
    }

    fn update(&mut self, grad: &Matrix) -> Matrix {
        self.steps += 1;
        let count = (1.0 - BETA_2.powi(self.steps)) / (1.0 - BETA_2);
        let swings = self.agreement < -self.momentum_energy;
        let counted =
            grad.squared_norm_l2().min(self.usual_energy * if swings { 4.0 } else { (count / 2.0).max(4.0) });
        let energy = counted.min(100.0 * self.usual_energy);
        self.seen[usize::from(swings)] |= energy < grad.squared_norm_l2();
        self.usual_energy += (counted - self.usual_energy) / count;
        let [excess, mean] = self.recent;
        self.recent = [0.95 * excess + 0.05 * (energy - 2.0 * mean).max(0.0), 0.95 * mean + 0.05 * energy];
        let burstiness = ((self.recent[0] / self.recent[1] - 0.2) / 0.25).clamp(0.0, 1.0).powi(2);
        self.seen[5] |= (0.1..0.9).contains(&burstiness);
        let grad = grad * (energy / grad.squared_norm_l2()).sqrt();
        if self.steps <= 16 {
            self.track(&grad);
        }

        let to_mean = |steps: i32| (1.0 - BETA_1) / (1.0 - BETA_1.powi(steps));
        let [old_size, size] = self.whole.sizes(&squared(&grad), count);
        let over = |matrix: &Matrix, size: &Matrix| each(matrix, size, |entry, size| entry / size);
        let before = over(&self.momentum, &old_size) * to_mean(self.steps - 1);
        let products = each(&before, &over(&grad, &old_size), |before, now| before * now.clamp(-30.0, 30.0));
        self.agreement = 0.9 * self.agreement + products.sum();
        self.momentum_energy = 0.9 * self.momentum_energy + before.squared_norm_l2();
        let persistence = self.agreement / self.momentum_energy;
        let share = (1.5 * persistence).clamp(0.0, 1.0) * (1.0 - burstiness);
        let cap = 2.0 - (2.0 * burstiness.max(-persistence)).min(1.0);
        self.seen[2] |= (0.1..0.9).contains(&share);

        self.momentum = &self.momentum * BETA_1 + &grad;
        let mean = (&self.momentum * BETA_1 + &grad) * to_mean(self.steps + 1);
        let first = each(&self.rotated(&grad, &mean, count), &over(&mean, &size), |rotated, plain| {
            let limit = plain.abs() + 1000.0 * plain * plain;
            rotated.clamp(-limit, limit)
        });
        if self.steps > 16 && self.steps % 4 == 0 {
            self.track(&grad);
        }
        let even = self.evened_out(&first, burstiness);
        self.seen[3] |=
            each(&even, &first, |even, first| f64::from(even.abs() > 4.0 * first.abs())).sum() > 0.0;
        let update = each(&even, &first, |even, first| even.clamp(-4.0 * first.abs(), 4.0 * first.abs()))
            + over(&self.momentum, &size) * (share * to_mean(self.steps));
        self.seen[4] |= update.norm_max() > cap;
        each(&update, &update, |entry, _| entry.clamp(-cap, cap))
    }

    fn track(&mut self, grad: &Matrix) {
        let products =
            grad.transpose() * grad * &self.directions + &self.directions * diagonal(&self.energies) * 0.95;
        let (directions, energies) = orthonormal(&products);
        let overlaps = squared(&(self.directions.transpose() * &directions));
        let uncovered = Mat::from_fn(1, TRACKED, |_, j| 1.0 - overlaps.col(j).sum());
        self.squares_along = &self.squares_along * overlaps + &self.rest.0 * uncovered;
        (self.directions, self.energies) = (directions, energies);
    }

    fn rotated(&mut self, grad: &Matrix, mean: &Matrix, count: f64) -> Matrix {
        let basis = &self.directions;
        let outside = Mat::<f64>::identity(LONG, LONG) - basis * basis.transpose();
        self.squares_along = &self.squares_along * BETA_2 + squared(&(grad * basis));
        let along = each(&(mean * basis), &self.squares_along, |mean, sum| {
            (mean / (sum / count).sqrt()).clamp(-1.0, 1.0)
        });
        let [_, size] =
            self.rest.sizes(&squared(&(grad * &outside)), count * (LONG - TRACKED) as f64 / LONG as f64);
        along * basis.transpose() + each(&(mean * outside), &size, |mean, size| mean / size)
    }

    fn evened_out(&mut self, update: &Matrix, burstiness: f64) -> Matrix {
        let (right, _) = orthonormal(&(update.transpose() * &self.test_vectors));
        let left = update * &right;
        let values: Vec<f64> = left.col_iter().map(|column| column.squared_norm_l2()).collect();
        let outside = update - &left * right.transpose();
        let level = (outside.squared_norm_l2() / (SHORT - RANK) as f64)
            .max(burstiness.max(0.3 / SHORT as f64) * left.squared_norm_l2());
        let by = |gain: &dyn Fn(f64) -> f64| {
            &left * diagonal(&values.iter().map(|&value| gain(value)).collect::<Vec<_>>())
        };
        self.test_vectors = by(&|value| value.sqrt().recip()) + &self.first_vectors * 1e-3;
        let cut = outside + by(&|value| (level / value).min(1.0).sqrt()) * right.transpose();
        &cut * (update.norm_l2() / cut.norm_l2())
    }
}

fn follows_the_formulas(dtype: DType, device: &Device, is_transposed: bool) {
    let falling = |count: usize| diagonal(&(1..=count).map(|place| 1.0 / place as f64).collect::<Vec<_>>());
    let (left, right) = (gaussian(1, SHORT, SHORT) * falling(SHORT), falling(LONG) * gaussian(2, LONG, LONG));
    // A drift with a spike in it, and then a swing that grows.
    let grad = |step: u64| {
        let (drift, size) = match step {
            6 => (0.4, 30.0),
            13.. => (3.0 * (-1f64).powi(step as i32), 1.5f64.powi(step as i32 - 13)),
            _ => (0.4, 1.0),
        };
        &left * (gaussian(step + 30, SHORT, LONG) + gaussian(29, SHORT, LONG) * drift) * &right * size
    };
    let turned = |matrix: Matrix| if is_transposed { matrix.transpose().to_owned() } else { matrix };
    let run = |steps: u64| {
        updates(&config().with_rank(RANK), (0..steps).map(|step| upload(&turned(grad(step)), dtype, device)))
    };

    let mut reference = Reference::new(&run(2).1, is_transposed);
    for (step, found) in (0..).zip(run(26).0).skip(2) {
        assert_near(
            &found,
            &entries(&turned(reference.update(&grad(step)))),
            5e-3,
            (dtype, is_transposed, step),
        );
    }
    assert_eq!(reference.seen, [true; 6], "every branch must have its turn");
}

#[test]
fn a_matrix_follows_the_dense_formulas() {
    for is_transposed in [false, true] {
        follows_the_formulas(DType::F64, &wide_device(), is_transposed);
        follows_the_formulas(DType::F32, &device(), is_transposed);
    }
}
