//! NysKron against its formula, and against Adam.

use burn::module::Module;
use burn::optim::{AdamConfig, GradientsParams, ModuleOptimizer};
use burn::tensor::{DType, Device, Tensor};
use faer::{Mat, Side};
use nys_optim::NysKronConfig;

use super::{config, random, ranks, rms, tensor, updates};
use crate::support::dense::*;
use crate::support::net::linear;
use crate::support::{assert_near, device, distance, host, normals, wide_device};

/// Adam, as textbooks write it.
pub struct Adam {
    pub beta_1: f64,
    pub beta_2: f64,
    pub epsilon: f64,
    steps: i32,
    first: Vec<f64>,
    second: Vec<f64>,
}

impl Adam {
    /// With NysKron's defaults.
    pub fn new(entries: usize) -> Self {
        let zeros = vec![0.0; entries];
        Self { beta_1: 0.9, beta_2: 0.999, epsilon: 1e-8, steps: 0, first: zeros.clone(), second: zeros }
    }

    pub fn update(&mut self, grad: &[f64]) -> Vec<f64> {
        self.steps += 1;
        let entry = |(index, &grad): (usize, &f64)| {
            self.first[index] = self.beta_1 * self.first[index] + (1.0 - self.beta_1) * grad;
            self.second[index] = self.beta_2 * self.second[index] + (1.0 - self.beta_2) * grad * grad;
            self.first[index] / (1.0 - self.beta_1.powi(self.steps)) / self.size(index)
        };
        grad.iter().enumerate().map(entry).collect()
    }

    fn size(&self, index: usize) -> f64 {
        (self.second[index] / (1.0 - self.beta_2.powi(self.steps))).sqrt() + self.epsilon
    }
}

#[test]
fn vectors_get_adams_update_with_adamws_setters() {
    let grads: Vec<Vec<f64>> = (0..4).map(|seed| normals(seed, 5)).collect();
    let config = config().with_beta_1(0.7f32).with_beta_2(0.9f32).with_epsilon(0.1f32);
    let (found, _) = updates(&config, grads.iter().map(|grad| tensor(grad.clone(), [1, 5, 1])));
    let mut adam = Adam { beta_1: 0.7, beta_2: 0.9, epsilon: 0.1, ..Adam::new(5) };
    for (step, (grad, found)) in grads.iter().zip(found).enumerate() {
        assert_near(&found, &adam.update(grad), 1e-4, step);
    }
}

#[test]
fn with_a_covering_rank_it_is_the_dense_formula() {
    follows_the_dense_formula(DType::F64, &wide_device(), 1e-3);
    follows_the_dense_formula(DType::F32, &device(), 5e-3);
}

fn follows_the_dense_formula(dtype: DType, device: &Device, tolerance: f64) {
    const ROWS: usize = 6;
    const COLUMNS: usize = 5;
    let whitener = |factor: &Matrix| {
        let eigen = factor.self_adjoint_eigen(Side::Lower).unwrap();
        let rising: Vec<f64> = eigen.S().column_vector().iter().copied().collect();
        let tail = rising[0].max(0.1 / COLUMNS as f64 * rising[rising.len() - 1]).max(1e-300);
        let gains: Vec<f64> = rising.iter().map(|value| (tail / value.max(tail)).powf(0.375)).collect();
        eigen.U() * diagonal(&gains) * eigen.U().transpose()
    };
    let mixing = gaussian(9, ROWS, ROWS);
    let grads: Vec<Matrix> = (0..12)
        .map(|seed| &mixing * gaussian(seed + 30, ROWS, COLUMNS) * diagonal(&[1.0, 2.0, 3.0, 9.0, 0.3]))
        .collect();
    let config = config().with_refresh_interval(1).with_curvature_decay(0.8);
    let (found, _) = updates(&config, grads.iter().map(|grad| upload(grad, dtype, device)));

    let mut adam = Adam::new(ROWS * COLUMNS);
    let (mut left, mut right) = (Mat::zeros(ROWS, ROWS), Mat::zeros(COLUMNS, COLUMNS));
    let (mut adam_energy, mut whitened_energy) = (0.0, 0.0);
    let (mut limited_entries, mut shares) = (0, Vec::new());
    assert_near(&found[0], &adam.update(&entries(&grads[0])), 1e-4, "the first step is Adam's");
    for (step, (grad, found)) in grads.iter().zip(found).enumerate().skip(1) {
        // The factors are those that the step before left.
        let update = from_rows(&adam.update(&entries(grad)), COLUMNS);
        let unlimited = whitener(&left) * &update * whitener(&right);
        let limit = |i, j| 4.0 * f64::abs(update[(i, j)]);
        let whitened = Mat::from_fn(ROWS, COLUMNS, |i, j| unlimited[(i, j)].clamp(-limit(i, j), limit(i, j)));
        limited_entries += entries(&(&whitened - &unlimited)).iter().filter(|&&cut| cut != 0.0).count();
        adam_energy = 0.9 * adam_energy + update.squared_norm_l2();
        whitened_energy = 0.9 * whitened_energy + whitened.squared_norm_l2();
        let stretched = whitened * f64::sqrt(adam_energy / whitened_energy);
        // At a `beta_1` of 0.9, noise alone gives a mean square of 1/19.
        let share = ((19.0 * rms(&entries(&update)).powi(2) - 1.0) / 9.0).clamp(0.0, 1.0);
        shares.push(share);
        assert_near(
            &found,
            &entries(&(stretched * (1.0 - share) + update * share)),
            tolerance,
            (dtype, step),
        );

        let scaled = Mat::from_fn(ROWS, COLUMNS, |i, j| grad[(i, j)] / adam.size(i * COLUMNS + j));
        left = left * 0.8 + &scaled * scaled.transpose();
        right = right * 0.8 + scaled.transpose() * &scaled;
    }
    assert!(limited_entries > 0 && shares.iter().any(|share| (0.1..0.9).contains(share)), "{shares:?}");
}

/// How far each step's update is from Adam's.
fn distances_from_adam(grads: impl Iterator<Item = Tensor<2>>) -> Vec<f64> {
    let grads: Vec<Tensor<2>> = grads.collect();
    let mut adam = Adam::new(grads[0].shape().num_elements());
    let (found, _) = updates(&config(), grads.iter().cloned());
    found.iter().zip(grads).map(|(found, grad)| distance(found, &adam.update(&host(grad)))).collect()
}

/// Noise, with two large directions.
fn noisy(step: usize) -> Tensor<2> {
    random(0, [30, 2]).matmul(random(100 + step, [2, 20])) + random(200 + step, [30, 20]) * 0.2
}

#[test]
fn a_steady_gradient_gets_adams_update_and_a_noisy_one_does_not() {
    let steady = distances_from_adam((0..24).map(|step| noisy(0) + noisy(step) * 0.1));
    assert!(steady.iter().all(|&distance| distance < 1e-4), "{steady:?}");
    assert!(distances_from_adam((0..24).map(noisy))[23] > 0.5);
}

#[test]
fn a_matrix_with_no_gradient_coasts_as_with_adam() {
    let distances = distances_from_adam((0..24).map(|step| noisy(step) * f64::from(step < 20)));
    assert!(distances[19] > 0.5 && distances[20..].iter().all(|&distance| distance < 1e-4), "{distances:?}");
}

#[test]
fn with_no_epsilon_a_tiny_gradient_takes_no_long_step() {
    let sizes = [1.0, 1e-15, 1e-18, 1e-19, 1e-20, 1e-22, 1e-25, 1e-35, 0.0];
    let grads = (0..4).map(|_| tensor(sizes.into(), [sizes.len()]));
    for update in updates(&config().with_epsilon(0.0), grads).0 {
        assert_near(&update[..2], &[1.0, 1.0], 2e-3, "larger gradients are not damped");
        assert!(update.iter().all(|entry| (0.0..1.001).contains(entry)), "{update:?}");
    }
}

#[test]
fn a_full_batch_regression_ends_at_rounding_as_with_adam() {
    let x = upload(&gaussian(0, 256, 40), DType::F32, &device()).autodiff();
    let y = x.clone().matmul(upload(&(gaussian(1, 40, 20) * 0.2), DType::F32, &device()).autodiff());
    let train = |mut optim: ModuleOptimizer| {
        let mut model = linear(2, 40, 20, DType::F32, &device()).train();
        let loss = |model: &burn::nn::Linear| (model.forward(x.clone()) - y.clone()).square().mean();
        for step in 0..300 {
            let grads = GradientsParams::from_grads(loss(&model).backward(), &model);
            model = optim.step(0.03 * f64::from(300 - step) / 300.0, model, grads);
        }
        loss(&model).into_scalar::<f64>()
    };
    let (adam, kron) = (train(AdamConfig::new().init()), train(NysKronConfig::new().init()));
    assert!(adam < 1e-9 && kron < 1e-9, "Adam {adam:e}, NysKron {kron:e}");
}

#[test]
fn the_automatic_rank_grows_only_where_there_is_more_to_whiten() {
    let run = |config: &NysKronConfig, directions: usize| {
        let mixing = random(0, [64, directions]);
        let grads = (1..80).map(|step| {
            mixing.clone().matmul(random(step, [directions, 200])) + random(step + 100, [64, 200]) * 0.5
        });
        ranks(&updates(config, grads).1)
    };
    assert_eq!(run(&config(), 4), Some([16, 16]));
    assert_eq!(run(&config(), 24), Some([32, 16]));
    assert_eq!(run(&config().with_rank(16), 24), Some([16, 16]));
}
