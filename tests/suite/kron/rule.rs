//! NysKron against Adam, and against closed forms.

use burn::module::Module;
use burn::optim::{AdamConfig, GradientsParams, ModuleOptimizer};
use burn::tensor::{DType, Tensor};
use nys_optim::NysKronConfig;

use super::{config, fields, random, rms, tensor, updates};
use crate::support::dense::*;
use crate::support::net::linear;
use crate::support::{assert_near, device, host, normals};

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

/// Noise, with two large directions.
fn noisy(step: usize) -> Tensor<2> {
    random(0, [30, 2]).matmul(random(100 + step, [2, 20])) + random(200 + step, [30, 20]) * 0.2
}

#[test]
fn a_matrix_with_no_gradient_slows_down_with_its_momentum() {
    let (found, _) = updates(&config(), (0..40).map(|step| noisy(step) * f64::from(step < 20)));
    // The momentum's mean falls by 0.9 a step. The squares' falls by the share of steps that had a gradient.
    let expected =
        0.9f64.powi(10) * (1.0 - 0.9f64.powi(31)) / (1.0 - 0.9f64.powi(41)) * (40.0f64 / 30.0).sqrt();
    assert_near(&[rms(&found[39]) / rms(&found[29])], &[expected], 0.1, "ten steps");
}

#[test]
fn no_entry_of_a_matrix_moves_by_more_than_twice_the_learning_rate() {
    let grads = (0..24).map(|step| noisy(step).slice_fill([step..step + 1, 3..4], 30.0));
    let longest = updates(&config(), grads).0.concat().into_iter().map(f64::abs).fold(0.0, f64::max);
    assert_near(&[longest], &[2.0], 1e-5, "the longest entry");
}

#[test]
fn extreme_settings_and_sizes_leave_a_matrixs_state_finite() {
    let short_memory = config().with_beta_2(0.0).with_epsilon(0.0);
    for config in
        [short_memory, config().with_beta_1(0.0).with_curvature_decay(0.0), config().with_epsilon(1e30)]
    {
        let sizes = [1e13, 1e13, 1e13, 0.0, 0.0, 1e-20, 1e13, 1e-20];
        let (found, state) =
            updates(&config, sizes.into_iter().enumerate().map(|(step, size)| noisy(step) * size));
        assert!(found.concat().iter().all(|entry| entry.abs() < 2.001), "{config}");
        for (name, data) in fields(&state) {
            assert!(
                data.try_to_vec_as::<f64>().unwrap().iter().all(|value| value.is_finite()),
                "{name}, {config}"
            );
        }
    }
}

#[test]
fn one_huge_gradient_does_not_shorten_later_steps() {
    let last = |spike: f64| {
        rms(&updates(&config(), (0..60).map(|step| noisy(step) * if step == 10 { spike } else { 1.0 })).0[59])
    };
    assert_near(&[last(1e6)], &[last(1.0)], 0.1, "50 steps later");
}

#[test]
fn the_tracked_directions_find_those_of_the_gradients() {
    let basis = gaussian(0, 50, 3).qr().compute_thin_Q();
    let grad = |step| {
        upload(
            &(gaussian(step, 12, 3) * basis.transpose() + gaussian(99 + step, 12, 50) * 0.02),
            DType::F32,
            &device(),
        )
    };
    let (_, state) = updates(&config(), (1..21).map(grad));
    let directions = from_rows(&fields(&state)["directions"].try_to_vec_as::<f64>().unwrap(), 50);
    let covered = (directions.subrows(0, 3) * basis).squared_norm_l2();
    assert_near(&[covered], &[3.0], 2e-3, "the first three span the basis");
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
fn the_dense_stage_evens_out_the_singular_values_of_large_matrices_alone() {
    // The smallest of the leading half of the singular values, over the largest.
    let flatness = |steps: usize, [rows, columns]: [usize; 2]| {
        let falling =
            |count: usize| diagonal(&(1..=count).map(|place| 1.0 / place as f64).collect::<Vec<_>>());
        let (left, right) = (gaussian(1, rows, rows) * falling(rows), gaussian(2, columns, columns));
        let grad =
            |step: u64| upload(&(&left * gaussian(9 + step, rows, columns) * &right), DType::F32, &device());
        let last = updates(&config().with_newton_schulz_steps(steps), (0..12).map(grad)).0.remove(11);
        let values = from_rows(&last, columns).singular_values().unwrap();
        (values[values.len() / 2] / values[0], rms(&last))
    };
    for shape in [[128, 150], [150, 128]] {
        let [(without, size), (with, dense_size)] = [0, 3].map(|steps| flatness(steps, shape));
        assert!(without < 0.25 && with > 0.4, "{without}, {with}");
        assert_near(&[dense_size], &[size], 0.1, "the step's size");
    }
    assert_eq!(flatness(0, [127, 150]), flatness(3, [127, 150]));
    assert!(config().with_newton_schulz_steps(11).validate().is_err());
}

mod every_backend {
    use super::*;

    /// Its squares are then exactly a row's times a column's. It persists, so Adam's step is added to the whitened one.
    #[test]
    fn a_constant_gradient_of_rank_1_takes_adams_step_and_the_whitened_one() {
        let (long, short) = (random(0, [30, 1]), random(1, [1, 20]));
        let (grad, unit) =
            (long.clone() * short.clone(), long.clone() / long.square().sum().sqrt().unsqueeze());
        let (adams, whitened) = (grad.clone().sign(), unit * short.sign());
        let (found, _) = updates(&config(), (0..24).map(|_| grad.clone()));
        assert_near(&found[0], &host(adams.clone()), 1e-3, "the first step");
        for (step, update) in found.iter().enumerate().skip(1) {
            assert_near(update, &host(adams.clone() + whitened.clone()), 3e-2, step);
        }
    }
}
